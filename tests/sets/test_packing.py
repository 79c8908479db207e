"""A packed set acts as the sets that it was made of do."""

import jax
import numpy as np
import pytest

from jaxsaddle import sets
from jaxsaddle.sets.derived import Penalised
from jaxsaddle.sets.packing import Layout

RNG = np.random.default_rng(0)
SHAPES = (3, 3), (2, 3, 3), (3, 3)
positive = lambda *shape: RNG.uniform(0.5, 1.5, shape)
KINDS = {
    "box": lambda: sets.Box(-positive(3), positive(3, 1)),
    "l1": lambda: sets.L1(positive(3)),
    "bounded term": lambda: sets.L1(positive()) & sets.Box(-positive(3), 0.3),
    "simplex": lambda: sets.Simplex(positive(3)),
    "capped": lambda: sets.CappedSimplex(positive(3), positive(3)),
    "hyperplane": lambda: sets.BoxHyperplane(
        -positive(3), positive(), positive(3), positive(3) / 4
    ),
    "groups": lambda: sets.GroupL2(positive(3)),
    "cone": sets.SecondOrderCone,
    "entropy": lambda: sets.Entropy(positive(3), positive()),
    "free entropy": lambda: sets.Entropy(positive(3), None),
    "spectraplex": lambda: sets.Spectraplex(positive()),
    "nuclear": lambda: sets.NuclearNorm(positive()),
}
VECTOR_KINDS = {
    "ball": lambda: sets.Ball(positive(), (positive(2), positive())),
    "half space": lambda: sets.HalfSpace(positive(4), -positive()),
    "polyhedron": lambda: sets.Polyhedron(positive(2, 4), -positive(2), lower=-positive(4)),
}


def check(space, v, flatten, arrays):
    layout = Layout.of(space, v, flatten)

    @jax.jit
    def both(space, v, step):
        packed, u = layout.packed_set(space, v), space.project(v, space.admit(step))
        found = packed.project(layout.pack(v), packed.admit(layout.pack(step)))
        return (layout.unpack(found), packed.value(found)), (u, space.value(u)), found

    found, expected, packed = both(space, v, jax.tree.map(lambda a: positive(*a.shape), v))
    assert len(jax.tree.leaves(packed)) == arrays
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-12), found, expected)


@pytest.mark.parametrize("kind", KINDS)
def test_sets_of_one_kind_become_one(kind):
    v = [RNG.normal(size=shape) for shape in SHAPES]
    check(sets.as_set([KINDS[kind]() for _ in v], v), v, True, 1)


@pytest.mark.parametrize("kind", VECTOR_KINDS)
def test_sets_of_vectors_become_one(kind):
    v = [(RNG.normal(size=2), RNG.normal(size=(2, 1))) for _ in range(3)]
    check(sets.as_set([VECTOR_KINDS[kind]() for _ in v], v), v, False, 1)


@pytest.mark.parametrize(("flatten", "arrays"), [(True, 4), (False, 5)])
def test_a_mixed_tree(flatten, arrays):
    """Only flattening joins the scalar to the free vectors."""
    v = {"a": [positive(2) for _ in range(4)], "b": (positive(2), positive(3)), "c": positive()}
    v |= {"d": {"u": -positive(4), "v": positive(4)}}
    base = sets.as_set({"a": None, "b": sets.Ball(), "c": None, "d": sets.NonNegative()}, v)
    terms = sets.L1(0.2), None, sets.L1(positive(2)), *[None] * 6
    check(Penalised(base, terms), v, flatten, arrays)


def test_a_subclass_is_left_alone():
    class Half(sets.Box):
        pass

    v = [positive(2), positive(2)]
    assert Layout.of(sets.as_set([Half(0, 1), Half(0, 1)], v), v, True).saved == 0
