"""Input checks, pytrees, ties and extreme numbers."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxsaddle as js
from jaxsaddle import sets
from jaxsaddle.sets import as_set

v3 = np.array([1.0, 0.5, -1.0])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sets.Box([0, 2], [1, 1]), r"lower is above upper \(at index 1\)"),
        (lambda: sets.Box(np.nan, 1), "lower holds NaN"),
        (lambda: sets.Box(1e20, None), "empty"),
        (lambda: sets.Box([0, 0], [1, 1, 1]), "shapes do not match"),
        (lambda: sets.Box([0, 0], 1), r"X: lower of Box has shape \(2,\)"),
        (lambda: sets.Box(np.zeros((3, 1)), 1), "does not broadcast"),
        (lambda: sets.Simplex(-1), "total must not be negative"),
        (lambda: sets.Ball(-1), "radius must not be negative"),
        (lambda: sets.Ball(1, [0, 0]), "center of Ball"),
        (lambda: sets.L1Ball(1, {"a": 0}), "center of L1Ball has the structure"),
        (lambda: sets.CappedSimplex(0.3), "CappedSimplex is empty"),
        (lambda: sets.BoxHyperplane(0, 1, [1, -1, 0], 2), "BoxHyperplane is empty"),
        (lambda: sets.HalfSpace([0, 0, 0], -1), "HalfSpace is empty"),
        (lambda: sets.HalfSpace([1, 1], 0), "2 entries in normal"),
        (lambda: sets.Affine([[1, 1, 0], [2, 2, 0]], [1, 3]), "Affine is empty"),
        (lambda: sets.Affine([[1, 1, 0]], [1, 3]), "a row for each entry of b"),
        (lambda: sets.Polyhedron([[1, 1, 1]], [-1], lower=0), "Polyhedron is empty"),
        (lambda: sets.Polyhedron([[1, 1, 1]]), "A and b must be given together"),
        (lambda: sets.PSDCone(), "holds matrices"),
        (lambda: sets.L1(-1), "weight must not be negative"),
        (lambda: sets.Entropy(0), "weight must be positive"),
        (lambda: sets.Projection(jnp.sum), "turns a point of shape"),
        (lambda: {"a": sets.Simplex()}, "X must be one set or a pytree prefix"),
    ],
)
def test_bad_sets_are_refused_by_name(make, message):
    with pytest.raises(ValueError, match=message):
        as_set(make(), v3)


@pytest.mark.parametrize(
    ("X", "advice"),
    [
        ((0, 1), r"Box\(lower, upper\)"),
        ("simplex", r"Simplex\(\)"),
        (sets.Ball, "Call the class"),
        (abs, "Projection"),
    ],
)
def test_other_ways_to_write_a_set_are_told_what_to_write(X, advice):
    with pytest.raises(TypeError, match=advice):
        as_set(X, v3)


@pytest.mark.parametrize(
    "make",
    [
        lambda p: sets.Box(0, p),
        sets.Simplex,
        sets.Ball,
        sets.L1Ball,
        sets.L1,
        sets.GroupL2,
        sets.Entropy,
        sets.CappedSimplex,
        lambda p: sets.Affine([[1, 1, 0], [1, 1, 0]], jnp.stack([1, p])),
        lambda p: sets.Polyhedron([[1, 1, 1]], p, lower=0),
    ],
)
def test_bad_traced_parameters_give_nan_to_their_member_only(make):
    good, bad = jax.jit(jax.vmap(lambda p: as_set(make(p), v3).project(v3)))(np.array([1.0, -1.0]))
    assert np.isfinite(good).all() and np.isnan(bad).all()


def test_bounds_accept_lists_integers_none_and_1e20():
    box = sets.Box([0, None, -1e20], [1, 2, 10**30])
    assert box.project(np.array([5, 5, -(10**9)])).tolist() == [1, 2, -1e9]
    assert not box.has_oracle and sets.Box(0, 1).has_oracle


def test_a_prefix_of_sets_is_one_set():
    point = {"p": v3, "pair": (np.array([3.0]), np.array(4.0)), "w": v3, "free": v3, "none": None}
    X = {"p": sets.Simplex(), "pair": sets.Ball(), "w": sets.L1(0.75), "free": None, "none": None}
    space = as_set(X, point)
    u = space.project(point)
    assert u["p"].tolist() == [0.75, 0.25, 0] and u["w"].tolist() == [0.25, 0, -0.25]
    np.testing.assert_allclose(np.hstack(u["pair"]), [0.6, 0.8])
    assert u["free"] is v3 and space.has_term and space.value(u) == 0.375
    assert space.confine(point)["w"].tolist() == v3.tolist()
    assert isinstance(as_set((None, None), (v3, v3)), sets.Free)
    with pytest.raises(ValueError, match=r"Y\['b'\]: Simplex holds vectors"):
        as_set(sets.Simplex(), {"a": v3, "b": np.array(1.0)}, "Y")


def test_a_module_of_sets_constrains_a_module():
    model = eqx.nn.MLP(2, 2, 2, 1, key=jax.random.key(0))
    arrays = eqx.filter(model, eqx.is_array)
    u = as_set(jax.tree.map(lambda _: sets.NonNegative(), model), arrays).project(arrays)
    np.testing.assert_array_equal(u.layers[0].weight, np.maximum(model.layers[0].weight, 0))
    assert eqx.tree_equal(as_set(sets.Ball(0, center=model), arrays).project(u), arrays)


def test_a_new_radius_does_not_compile_again():
    traces = []
    project = eqx.filter_jit(lambda space: traces.append(1) or space.project(v3))
    assert [np.linalg.norm(project(sets.Ball(r))).round(9) for r in (1, 0.5)] == [1, 0.5]
    assert len(traces) == 1


def test_derivatives_at_ties_are_zero_or_one():
    box = sets.Box([0, 0, -1], [1, 1, -1])
    np.testing.assert_array_equal(jax.jacfwd(box.project)(v3), np.diag([0, 1, 0]))
    by_bounds = jax.grad(lambda box: box.project(v3).sum())(box)
    assert by_bounds.lower.tolist() == [0, 0, 1] and by_bounds.upper.tolist() == [1, 0, 0]


@pytest.mark.parametrize(
    "space", [sets.Ball(), sets.L1Ball(), sets.GroupL2(), sets.SecondOrderCone(), sets.PSDCone()]
)
def test_derivatives_at_the_origin_are_finite(space):
    inside = isinstance(space, sets.Ball | sets.L1Ball)
    gradient = jax.jit(jax.grad(lambda v: space.project(v).sum()))(np.zeros((2, 2)))
    np.testing.assert_array_equal(gradient, np.full((2, 2), float(inside)))


@pytest.mark.parametrize(
    ("v", "step", "expected"),
    [
        ([1e20, 0.0], [1.0, 1.0], [1, 0]),
        ([1e17, 1e5 + 0.5], [1e12, 1.0], [0.5, 0.5]),
        ([0.3, 0.2], [1e-12, 1e12], [0.3, 0.7]),
    ],
)
@pytest.mark.parametrize("space", [sets.Simplex(), sets.CappedSimplex(1)])
def test_the_simplex_survives_cancellation(space, v, step, expected):
    u = jax.jit(type(space).project)(space, np.array(v), np.array(step))
    np.testing.assert_allclose(u, expected, atol=1e-10)


def test_a_cap_that_only_rounding_keeps_from_the_total_is_accepted():
    point = np.arange(49.0)
    np.testing.assert_allclose(as_set(sets.CappedSimplex(1 / 49), point).project(point), 1 / 49)


def test_dependent_and_badly_scaled_rows_of_an_affine_set():
    A = np.array([[1e8, 1e8, 0], [0, 1e-8, 1e-8], [1, 2, 1], [0, 0, 0]])
    u = sets.Affine(scipy.sparse.csr_array(A), A @ np.ones(3)).project(np.zeros(3))
    np.testing.assert_allclose(u, [2 / 3, 4 / 3, 2 / 3])


def test_a_degenerate_polyhedron_agrees_with_the_simplex():
    n, rng = 30, np.random.default_rng(0)
    twice = sets.Polyhedron(-np.eye(n), 0, np.ones((2, n)), 1, lower=0, upper=1)
    v, step = rng.normal(size=(2, 40, n)) * np.logspace(-2, 2, 40)[:, None]
    step = np.exp(np.clip(step, -6, 6))
    u = jax.jit(jax.vmap(twice.project))(v, step)
    np.testing.assert_allclose(u, sets.Simplex().project(v, step), atol=1e-10)


def test_a_polyhedron_knows_whether_it_is_bounded():
    assert sets.Polyhedron([[1, 1]], 1, lower=0).has_oracle
    assert not sets.Polyhedron([[1, -1]], 1, lower=0).has_oracle


def test_values_that_a_projection_closes_over_become_leaves():
    def total(cap):
        space = as_set(sets.Projection(lambda v: jnp.minimum(v, cap)), v3)
        frozen = jax.lax.stop_gradient(space)
        return space.project(v3).sum() + 10 * frozen.project(v3).sum()

    assert jax.grad(total)(0.0) == 2


def test_batched_spectral_projections_side_by_side_take_one_matrix_at_a_time():
    batch = np.random.default_rng(0).normal(size=(4, 40, 40))
    batch += batch.mT
    both = jax.jit(jax.vmap(lambda a: (sets.PSDCone().project(a), sets.PSDCone().project(-a))))
    calls = [line for line in both.lower(batch).as_text().splitlines() if "lapack" in line]
    assert calls and not any("4x40x40" in line for line in calls)
    positive, negative = both(batch)
    np.testing.assert_allclose(positive - negative, batch, atol=1e-10)


class Shrink(sets.AbstractSet):
    """The term ‖u‖₁ / 2 on u ≤ 1, by its proximal map alone."""

    def project(self, v, step=1.0):
        return jnp.minimum(v - jnp.clip(v, -step / 2, step / 2), 1)


def test_a_subclass_may_define_a_term_by_its_proximal_map_alone():
    target = np.array([3.0, 0.2, -1.0])
    sol = js.solve(lambda x, _: jnp.sum((x - target) ** 2) / 2, v3, None, Shrink())
    assert sol.success
    np.testing.assert_allclose(sol.x, [1, 0, -0.5], atol=1e-7)


def test_a_matrix_inside_the_cone_is_projected_and_differentiated_without_rounding():
    root, way = np.random.default_rng(0).normal(size=(2, 6, 6)).astype(np.float32)
    inside, way = root @ root.T + np.eye(6, dtype=np.float32), way + way.T
    inside = (inside + inside.T) / 2
    assert np.array_equal(jax.jit(sets.PSDCone().project)(inside), inside)
    moved = jax.jit(lambda a, d: jax.jvp(sets.PSDCone().project, (a,), (d,))[1])(inside, way)
    assert np.array_equal(moved, way)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(90, 64), (64, 90)])
def test_a_large_matrix_keeps_its_digits_whatever_the_threshold(shape, dtype):
    """Few singular values are kept, then many, then so many that a Gram matrix would lose them."""
    left, _, right = np.linalg.svd(np.random.default_rng(0).standard_normal(shape), False)
    values, weights = np.geomspace(1, 1e-9, 64), np.array([2, 0.3, 0.05, 1e-3, 1e-7, 0])
    a = np.broadcast_to(left * values @ right, (len(weights), *shape)).astype(dtype)
    found = jax.jit(sets.NuclearNorm.project)(sets.NuclearNorm(weights), a)
    expected = left * np.maximum(values - weights[:, None], 0)[:, None] @ right
    np.testing.assert_allclose(found, expected, rtol=0, atol=100 * np.finfo(dtype).eps)
