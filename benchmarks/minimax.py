"""`js.minimax`, untuned in y, beside descent-ascent with the best optimiser and rate for y.

    python -m benchmarks.minimax [--only NAME ...] [--rates R ...] [--steps N] [--seeds N]

Both have the same Adam for x, the same batches and the same averaging. For y the peer tries SGD,
Adam and optimistic Adam, each at five rates from 1e-5 to 1e-1 and then by half decades until no
neighbouring rate is better on the mean of the seeds.
"""

import argparse
import functools

import jax
import numpy as np
import optax

import jaxsaddle as js
from benchmarks.common import print_header, print_row
from benchmarks.training_tasks import HELD_OUT, TUNED
from benchmarks.tuning import PEERS, descent_ascent, rate, search

TASKS = TUNED | HELD_OUT


def scorer(task, make, average, steps, seeds):
    """From the arguments of `make` to the mean score of the averaged iterates."""

    @jax.jit
    def run(seed, *setting):
        opt, (first, later) = make(*setting), jax.random.split(jax.random.key(seed))

        def step(carry, batch):
            params, state = carry
            updates, state = opt.update(jax.grad(task.L, (0, 1))(*params, batch), state, params)
            return (optax.apply_updates(params, updates), state), None

        params, batches = task.init(first), jax.vmap(task.sample)(jax.random.split(later, steps))
        (_, state), _ = jax.lax.scan(step, (params, opt.init(params)), batches)
        return task.score(*average(state))

    return functools.cache(lambda *setting: np.mean([run(seed, *setting) for seed in seeds]))


def compare(name, rates, steps, seeds):
    task = TASKS[name]
    ours = scorer(task, lambda r: js.minimax(optax.adam(r), Y=task.Y), js.averaged, steps, seeds)
    theirs = {}
    for title, peer in PEERS.items():
        make = lambda r, e, peer=peer: descent_ascent(optax.adam(r), peer(rate(e)), task.Y)
        theirs[title] = scorer(task, make, lambda state: state.mean, steps, seeds)
    for r in rates:
        found = []
        for title, score in theirs.items():
            (e,) = search(lambda e, f=score, r=r: f(r, *e), [(e,) for e in range(-10, 0, 2)])
            found.append((np.nan_to_num(score(r, e), nan=np.inf), f"{title} at {rate(e):.0e}"))
        best, setting = min(found)
        label = f"{name} (held out)" if name in HELD_OUT else name
        print_row(
            label, f"{r:g}", f"{ours(r):.4g}", f"{best:.4g}", setting, f"{ours(r) / best:.3f}"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--rates", nargs="+", type=float, default=[1e-2], help="of Adam for x")
    parser.add_argument("--steps", type=int, default=3000)
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    print_header("task", "x's rate", "js.minimax", "best peer", "its y", "ratio")
    for name in options.only:
        # The constants were chosen mostly on seeds below 100.
        compare(name, options.rates, options.steps, range(100, 100 + options.seeds))


if __name__ == "__main__":
    main()
