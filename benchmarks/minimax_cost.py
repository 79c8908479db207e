"""The time of a training step with `js.minimax` over one with Adam, on a million parameters.

    python -m benchmarks.minimax_cost [--batches N ...]

A step is the gradient and the update, compiled together, with its arguments donated. The variants
take turns, and the median of each is shown. A batch of 0 times the update alone. The last variant
is Optax's own way to skip a batch that is not finite.
"""

import argparse
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxsaddle as js
from benchmarks.common import print_header, print_row, timed
from benchmarks.training_tasks import cross_entropy, group_means

# A round has the steps after which the average is renewed, so the median includes that.
SIZES, ROUNDS, STEPS = (784, 704, 640, 10), 30, 7
OPTIMIZERS = {
    "Adam": optax.adam(1e-3),
    "js.minimax": js.minimax(optax.adam(1e-3), Y=js.sets.Simplex()),
    "average=False": js.minimax(optax.adam(1e-3), Y=js.sets.Simplex(), average=False),
    "optax.apply_if_finite": optax.apply_if_finite(optax.adam(1e-3), 10),
}


def L(x, y, images, labels):
    return y @ group_means(cross_entropy(x, images, labels), labels, 10)


def stepper(opt, size):
    """A function that takes STEPS further steps."""
    rng = np.random.default_rng(0)
    normal = lambda *shape: rng.standard_normal(shape, np.float32)
    model = [(normal(m, n) / m**0.5, 0 * normal(n)) for m, n in itertools.pairwise(SIZES)]
    params = jax.tree.map(jnp.array, (model, np.full(10, 0.1, np.float32)))
    images = [jnp.array(normal(size, SIZES[0])) for _ in range(STEPS)]
    fixed = jax.tree.map(lambda v: jnp.array(normal(*v.shape)), params)

    @functools.partial(jax.jit, donate_argnums=(0, 1))
    def step(params, state, given):
        grads = jax.grad(L, (0, 1))(*params, given, jnp.arange(size) % 10) if size else given
        updates, state = opt.update(grads, state, params)
        return optax.apply_updates(params, updates), state

    carry, inputs = (params, opt.init(params)), images if size else [fixed] * STEPS

    def advance():
        nonlocal carry
        for given in inputs:
            carry = step(*carry, given)
        return carry

    return advance


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--batches", nargs="+", type=int, default=[0, 32, 64, 128, 256])
    print_header("batch", *OPTIMIZERS)
    for size in parser.parse_args().batches:
        steppers = [stepper(opt, size) for opt in OPTIMIZERS.values()]
        seconds = np.median([[timed(f)[1] for f in steppers] for _ in range(ROUNDS)], 0) / STEPS
        print_row(size, *(f"{1e3 * t:.2f} ms ({t / seconds[0]:.2f})" for t in seconds))


if __name__ == "__main__":
    main()
