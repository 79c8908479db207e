"""Complex leaves: the sets that have a meaning for them, and solves for both parts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsaddle as js
from jaxsaddle import sets
from jaxsaddle._util.parts import join, separate

rng = np.random.default_rng(0)
normal = lambda *shape: rng.normal(size=shape) + 1j * rng.normal(size=shape)
Z, A, b = normal(3, 3), normal(2, 9), normal(2)
values, vectors = np.linalg.eigh((Z + Z.conj().T) / 2)
left, singular, right = np.linalg.svd(Z)
shrunk = lambda size, amount: np.maximum(1 - amount / size, 0)
on_simplex = lambda v, total: np.asarray(sets.Simplex(total).project(v.ravel())).reshape(v.shape)

CASES = {
    "L1": (sets.L1(1.0), lambda: Z * shrunk(abs(Z), 1)),
    "GroupL2": (sets.GroupL2(1.0), lambda: Z * shrunk(np.linalg.norm(Z, axis=1)[:, None], 1)),
    "Ball": (sets.Ball(0.5, 1j), lambda: 1j + 0.5 * (Z - 1j) / np.linalg.norm(Z - 1j)),
    "L1Ball": (sets.L1Ball(2.0), lambda: Z / abs(Z) * on_simplex(abs(Z), 2)),
    "PSDCone": (sets.PSDCone(), lambda: vectors * values.clip(0) @ vectors.conj().T),
    "Spectraplex": (
        sets.Spectraplex(2),
        lambda: vectors * on_simplex(values, 2) @ vectors.conj().T,
    ),
    "NuclearNorm": (sets.NuclearNorm(1.5), lambda: left * (singular - 1.5).clip(0) @ right),
    "Affine": (
        sets.Affine(A, b),
        lambda: Z - (np.linalg.pinv(A) @ (A @ Z.ravel() - b)).reshape(3, 3),
    ),
    "Projection": (
        sets.Projection(lambda z: z / jnp.maximum(abs(z), 1)),
        lambda: Z / abs(Z).clip(1),
    ),
    "Prox": (sets.Prox(lambda z, t: z / (1 + t), lambda z: jnp.vdot(z, z).real / 2), lambda: Z / 2),
}


@pytest.mark.parametrize("name", CASES)
def test_a_set_projects_complex_numbers(name):
    space, expected = CASES[name]
    v = separate(Z)
    ready, ones = sets.as_set(space, v), jax.tree.map(np.ones_like, v)
    u = jax.jit(lambda v: ready.project(v, ready.admit(ones)))(v)
    np.testing.assert_allclose(join(u), expected(), atol=1e-12)


@pytest.mark.parametrize(
    "space", [sets.Box(0, 1), sets.Simplex() & sets.Ball(), sets.HalfSpace(1) & sets.L1()]
)
def test_a_set_without_a_meaning_refuses_by_name(space):
    with pytest.raises(TypeError, match="X: (Box|Simplex|HalfSpace) has no meaning for complex"):
        js.solve(lambda z, _: jnp.sum(z).real, Z, None, space)


def test_what_must_be_real_says_so():
    with pytest.raises(TypeError, match="`L` must return a real scalar"):
        js.solve(lambda z, _: jnp.sum(z), Z, None)
    with pytest.raises(TypeError, match="`ineq` must return real arrays"):
        js.minimize(lambda z: jnp.sum(z).real, Z, ineq=lambda z: z)
    with pytest.raises(TypeError, match="Ball has complex parameters, but the point is real"):
        js.solve(lambda x, _: x, 0.0, None, sets.Ball(1, 1j))


def test_the_shortest_solution_and_its_derivative():
    def shortest(b):
        power = lambda z, y: jnp.sum(jnp.abs(z) ** 2) + jnp.vdot(y, A @ z - b).real
        return js.solve(power, np.zeros(9, complex), [0j, 0j]).x

    point, pull_back = jax.vjp(shortest, b)
    np.testing.assert_allclose(point, np.linalg.pinv(A) @ b, atol=1e-7)
    np.testing.assert_allclose(pull_back(Z.ravel())[0], Z.ravel() @ np.linalg.pinv(A), atol=1e-6)


def test_complex_and_real_leaves_side_by_side_in_single_precision():
    x0 = {"z": np.zeros(2, np.complex64), "t": np.zeros((), np.float32)}
    f = lambda x: jnp.sum(jnp.abs(x["z"] - 2j) ** 2) + (x["t"] - 1) ** 2
    sol = js.minimize(f, x0, eq=lambda x: x["z"][0] - 1, X=sets.L1(1.0))
    assert sol.success and sol.x["z"].dtype == sol.multipliers.eq.dtype == np.complex64
    np.testing.assert_allclose([*sol.x["z"], sol.x["t"]], [1, 1.5j, 0.5], atol=1e-3)
    np.testing.assert_allclose(sol.multipliers.eq, -3 + 4j, atol=1e-3)


def test_moduli_and_norms_are_kinks():
    """Both vanish at the answer, where no gradient would tell."""
    c = np.array([3 + 4j, 0.5j])

    def f(z, _):
        kinks = jnp.abs(z[0]).sum() + jnp.linalg.norm(z[1] - c)
        return kinks + jnp.sum(jnp.abs(z - np.stack([c, 0.9 * c])) ** 2) / 2

    sol = js.solve(f, np.zeros((2, 2), complex), None)
    assert sol.success and not sol.kinks
    np.testing.assert_allclose(sol.x, [[2.4 + 3.2j, 0], c], atol=1e-6)
