"""The time of a training step with `js.minimax` over one with Adam, on a million parameters.

    python -m benchmarks.minimax_cost [--batches N ...]

A step is the gradient and the update, compiled together, with its arguments donated. The variants
take turns, and the median of each is shown. A batch of 0 times the update alone.
"""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxsaddle as js
from benchmarks.common import print_header, print_row, timed
from benchmarks.training_tasks import cross_entropy, group_means, network

SIZES, ROUNDS, STEPS = (784, 704, 640, 10), 30, 5
OPTIMIZERS = {
    "Adam": optax.adam(1e-3),
    "js.minimax": js.minimax(optax.adam(1e-3), Y=js.sets.Simplex()),
    "average=False": js.minimax(optax.adam(1e-3), Y=js.sets.Simplex(), average=False),
}


def L(x, y, images, labels):
    return y @ group_means(cross_entropy(x, images, labels), labels, 10)


def stepper(opt, size):
    """A function that takes STEPS further steps."""
    params = network(jax.random.key(0), SIZES), jnp.full(10, 0.1)
    images = jax.random.normal(jax.random.key(1), (STEPS, size, SIZES[0]))
    fixed = optax.tree.random_like(jax.random.key(2), params)

    @functools.partial(jax.jit, donate_argnums=(0, 1))
    def step(params, state, given):
        grads = jax.grad(L, (0, 1))(*params, given, jnp.arange(size) % 10) if size else given
        updates, state = opt.update(grads, state, params)
        return optax.apply_updates(params, updates), state

    carry, inputs = (params, opt.init(params)), list(images) if size else [fixed] * STEPS

    def advance():
        nonlocal carry
        for given in inputs:
            carry = step(*carry, given)
        return carry

    return advance


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--batches", nargs="+", type=int, default=[0, 32, 128, 512])
    print_header("batch", *OPTIMIZERS)
    for size in parser.parse_args().batches:
        steppers = [stepper(opt, size) for opt in OPTIMIZERS.values()]
        seconds = np.median([[timed(f)[1] for f in steppers] for _ in range(ROUNDS)], 0) / STEPS
        print_row(size, *(f"{1e3 * t:.2f} ms ({t / seconds[0]:.2f})" for t in seconds))


if __name__ == "__main__":
    main()
