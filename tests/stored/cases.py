"""What the stored files hold, in words that every release understands.

A folder is written once, by the release or in the format of its name, and never again:
`python tests/stored/cases.py FOLDER [NAME ...]` adds the files that it lacks.
"""

import io
import json
import operator
import pickle
import sys
from pathlib import Path
from unittest import mock

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse as sp

import jaxsaddle as js
from jaxsaddle import sets
from jaxsaddle.programs.factored import choice

Y = sets.NonNegative()


def L(x, y):
    """The point nearest to (1, 2) whose entries sum to 1 at most is (0, 1)."""
    return jnp.sum((x - jnp.array([1.0, 2.0], x.dtype)) ** 2) + y * (x.sum() - 1)


def function(dtype=float, **options):
    return js.init(L, jnp.zeros(2, dtype), jnp.zeros((), dtype), Y=Y, **options)


class Model(eqx.Module):
    weights: jax.Array
    order: jax.Array
    total: int

    def __call__(self):
        return self.weights[self.order]


class Loss(eqx.Module):
    """L again, from integers and from arrays of one shape that come to it in every way."""

    target: Model
    weight: float

    def __call__(self, x, y, shift, row):
        misses = x() - self.target() - shift + np.array([3.0, 1.0])
        value = self.weight * jnp.sum(misses**2 * np.array([2.0, 2.0]))
        return value + y * (row @ x() - x.total), misses


def module():
    loss = Loss(Model(jnp.array([5.0, 3.0]), jnp.array([1, 0]), 0), 0.5)
    start, args = Model(jnp.zeros(2), jnp.array([0, 1]), 1), (jnp.array([1.0, -2.0]), np.ones(2))
    return js.init(loss, start, 0.0, Y=Y, args=args, has_aux=True)


# Each set, a point, and its projection (or proximal point, for a step of one).
SETS = {
    "Affine": (lambda: sets.Affine([[1, 1]], [1]), [1, 2], [0, 1]),
    "Ball": (lambda: sets.Ball(2, 1), [1, 5], [1, 3]),
    "Box": (lambda: sets.Box(-1, 2), [-3, 3], [-1, 2]),
    "BoxHyperplane": (lambda: sets.BoxHyperplane(-1, 2, 3, 4.5), [-3, 5], [-0.5, 2]),
    "CappedSimplex": (lambda: sets.CappedSimplex(2, 3), [0, 5], [1, 2]),
    "Entropy": (lambda: sets.Entropy(0.5, 2), [3, 3], [1, 1]),
    "Free": (sets.Free, [1, 2], [1, 2]),
    "GroupL2": (lambda: sets.GroupL2(2.5), [3, 4], [1.5, 2]),
    "HalfSpace": (lambda: sets.HalfSpace([1, 1], 1), [1, 2], [0, 1]),
    "L1": (lambda: sets.L1(2), [1, -5], [0, -3]),
    "L1Ball": (lambda: sets.L1Ball(2, 1), [2, 6], [1, 3]),
    "NonNegative": (sets.NonNegative, [-1, 2], [0, 2]),
    "NuclearNorm": (lambda: sets.NuclearNorm(2), [[1, 0], [0, 5]], [[0, 0], [0, 3]]),
    "PSDCone": (sets.PSDCone, [[-1, 0], [0, 2]], [[0, 0], [0, 2]]),
    "Polyhedron": (lambda: sets.Polyhedron([[1, 0]], [1], [[1, 1]], [3], -4, 5), [4, 0], [1, 2]),
    "Product": (lambda: sets.as_set([sets.Box(0, 1), None], [0.0, 0.0], "X"), (3, 3), [1, 3]),
    "Projection": (lambda: sets.Projection(jax.lax.min, 1.0), [0, 3], [0, 1]),
    "Prox": (lambda: sets.Prox(operator.sub, sum), [1, 3], [0, 2]),
    "SecondOrderCone": (sets.SecondOrderCone, [0, 2], [1, 1]),
    "Simplex": (lambda: sets.Simplex(2), [1, 2], [0.5, 1.5]),
    "Spectraplex": (lambda: sets.Spectraplex(2), [[1, 0], [0, 2]], [[0.5, 0], [0, 1.5]]),
}
SEVERAL = "Affine", "Ball", "Box", "CappedSimplex", "HalfSpace", "L1", "Polyhedron", "Simplex"


def several_sets():
    """The point nearest to each target is its projection."""
    targets = [jnp.array(SETS[name][1], float) for name in SEVERAL]

    def nearest(x, y):
        misses = jnp.stack(x) - jnp.stack(targets)
        return jnp.sum(y * misses) - jnp.sum(y**2) / 2

    X = [SETS[name][0]() for name in SEVERAL]
    return js.init(nearest, [0 * t for t in targets], jnp.zeros((len(X), 2)), X)


def lp(matrix=sp.csr_array, dtype=float):
    c, A = np.array([3, 2], dtype), matrix(np.array([[1, 1], [1, -1]], dtype))
    return js.LinearProgram(c, A, [None, 1], [4, 2], maximize=True)


def qp(matrix=np.asarray):
    return js.QuadraticProgram(matrix(np.eye(2)), [-1, -2], matrix(np.ones((1, 2))), 1, 1)


def sparse_factor():
    """The point nearest to all ones, under equations that all ones meets."""
    places = np.arange(120)
    A = sp.csr_array(np.vstack([places % k == r for k in (3, 7) for r in range(k)]).astype(float))
    qp = js.QuadraticProgram(sp.eye_array(120), -np.ones(120), A, A.sum(1), A.sum(1))
    with mock.patch.object(choice, "band", lambda _: None):  # As for a large program.
        return qp.init(metric="factored")


def band():
    """The rising sequence that is nearest to a falling one is its mean."""
    A = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(15, 16))
    return js.QuadraticProgram(sp.eye_array(16), np.arange(16.0) - 16, A, 0, None).init()


# Each run, and its x. It is stored after one block of steps.
RUNS = {
    "function": (function, [0, 1]),
    "classic": (lambda: function(solver=js.Classic()), [0, 1]),
    "proximal": (lambda: function(solver=js.Classic(js.Proximal())), [0, 1]),
    "history_float32": (lambda: function(jnp.float32, history=True), [0, 1]),
    "module": (module, [0, 1]),
    "sets": (several_sets, np.ravel([SETS[name][2] for name in SEVERAL])),
    "linear": (lambda: lp().init(), [3, 1]),
    "dense_float32": (lambda: lp(np.asarray, np.float32).init(solver=js.Classic()), [3, 1]),
    "quadratic": (lambda: qp().init(), [0, 1]),
    "band": (band, np.full(16, 8.5)),
    "sparse": (sparse_factor, np.ones(120)),
}


def kinked():
    """The median of 1, 2, 7 is 2. The largest of |u − 1| and |u − 4| is least at 2.5."""

    def L(x, y, data):
        median = jnp.sum(jnp.abs(x[0] - data)) + 0.5 * jnp.abs(x[0])
        return median + jnp.max(jnp.abs(x[1] - jnp.array([1.0, 4.0]))) + y * (x[1] - 3)

    return js.init(L, jnp.zeros(2), 0.0, sets.Box(-9, 9), Y, (jnp.array([1.0, 2.0, 7.0]),))


def large_sets():
    """The projections of a ramp on sum(u) = 0, and on sum(u) ≤ 0 within a wide box."""
    ones, ramp = np.ones((1, RAMP.size)), jnp.asarray(RAMP, jnp.float32)
    X = sets.Affine(ones, [0]), sets.Polyhedron(ones, [0], lower=-9, upper=9)
    nearest = lambda x, y: jnp.sum((jnp.stack(x) - ramp) ** 2)
    return js.init(nearest, (0 * ramp, 0 * ramp), (), X)


# The same for problems that 0.1.0 took as they stood, and that later releases rewrite.
RAMP = np.linspace(0, 2, 320)
REWRITTEN = {"kinked": (kinked, [2, 2.5]), "large_sets": (large_sets, np.tile(RAMP - 1, 2))}


def constraints():
    X = sets.Box(-9, 9) & sets.Constraints(ineq=lambda x: x.sum() - 1)
    return js.init(lambda x, y: L(x, 0.0), jnp.zeros(2), (), X)


# Each is stored after ten updates.
OPTIMIZERS = {
    "optimizer": lambda: js.optimizer(Y=Y),
    "optimizer_module": lambda: optax.chain(
        js.optimizer(Y=Y), optax.scale_by_schedule(lambda _: 1.0)
    ),
}
FIRST_CASES = [*RUNS, *OPTIMIZERS]
if hasattr(js, "save"):  # What 0.1.0 did not have.
    REWRITTEN["constraints"] = constraints, [0, 1]
    OPTIMIZERS["minimax"] = lambda: js.minimax(optax.sgd(0.1, momentum=0.5), Y=Y)


def untrained(name="optimizer"):
    params = jnp.zeros(2), jnp.zeros(())
    if name == "optimizer_module":
        params = Model(jnp.zeros(2, jnp.float32), jnp.array([0, 1]), 2), jnp.zeros((), jnp.float32)
    return params, OPTIMIZERS[name]().init(params)


@eqx.filter_jit
def train(name, carry, count):
    arrays, static = eqx.partition(carry, eqx.is_array)
    value_fn = lambda p: L(p[0]() if isinstance(p[0], Model) else p[0], p[1])

    def update(_, arrays):
        params, state = eqx.combine(arrays, static)
        grads = eqx.filter_grad(value_fn)(params)
        updates, state = OPTIMIZERS[name]().update(grads, state, params, value_fn=value_fn)
        return eqx.filter((eqx.apply_updates(params, updates), state), eqx.is_array)

    return eqx.combine(jax.lax.fori_loop(0, count, update, arrays), static)


def begin(name):
    return untrained(name) if name in OPTIMIZERS else (RUNS | REWRITTEN)[name][0]()


MPS = "ROWS\n N cost\n G need\nCOLUMNS\n x cost 3 need 1\n y cost 2 need 1\nRHS\n r need 1\nENDATA"


def to_pickle():
    constrained = js.minimize(
        lambda x: jnp.sum((x - jnp.array([1, 2])) ** 2), jnp.zeros(2), lambda x: x.sum() - 1
    )
    read = js.read_mps(io.StringIO(MPS))
    return {
        "sets": {name: make() for name, (make, _, _) in SETS.items()},
        "programs": {"dense": lp(np.asarray), "sparse": lp(), "qp": qp(sp.csr_array), "read": read},
        "solutions": {
            "function": js.step(function(jnp.float32, history=True), 10_000).solution,
            "constrained": constrained,
            "program": read.solve(),
        },
        "others": [
            js.Status.stalled,
            js.Adaptive(),
            *(js.Classic(p) for p in (js.GradientStep(), js.Proximal(), js.GapMaximization())),
            js.ImplicitAdjoint(),
            js.UnrolledAdjoint(),
            js.MpsError("cause", 3, "file"),
            js.ProgramLayer(qp()),
            untrained(),
            qp().init(),
            band(),
        ],
    }


def names(state):
    """The paths of the leaves that Equinox stores, in its order."""
    pairs = jax.tree.leaves_with_path(state)
    return [jax.tree_util.keystr(path) for path, leaf in pairs if eqx.is_array_like(leaf)]


def write(folder, wanted):
    listed = folder / "leaves.json"
    listing = json.loads(listed.read_text()) if listed.exists() else {}
    for name in wanted:
        fresh = begin(name)
        save, ending = (
            (js.save, "npz") if hasattr(js, "save") else (eqx.tree_serialise_leaves, "eqx")
        )
        steps = 21 if name in REWRITTEN else 1  # Two blocks, so that its best point has moved.
        if not (path := folder / f"{name}.{ending}").exists():
            save(path, train(name, fresh, 10) if name in OPTIMIZERS else js.step(fresh, steps))
        listing.setdefault(name, " ".join(names(fresh)))
    if not hasattr(js, "save"):  # Those files have no names of their own.
        listed.write_text(json.dumps(listing, indent=1) + "\n")
        if not (path := folder / "objects.pickle").exists():
            path.write_bytes(pickle.dumps(to_pickle()))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    (folder := Path(sys.argv[1])).mkdir(exist_ok=True)
    write(folder, sys.argv[2:] or [*RUNS, *REWRITTEN, *OPTIMIZERS])
