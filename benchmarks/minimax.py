"""`js.minimax`, untuned in y, beside descent-ascent with the best optimiser and rate for y.

    python -m benchmarks.minimax [--only NAME ...] [--rates R ...] [--steps N] [--seeds N]
                                 [--cache FILE]

Both have the same Adam for x, the same batches and the same averaging. For y the peer tries SGD,
Adam and optimistic Adam, each at five rates from 1e-5 to 1e-1 and then by half decades until no
neighbouring rate is better on the mean of the seeds. After the ratio comes its standard error.
"""

import argparse
import contextlib
import shelve

import jax
import numpy as np
import optax

import jaxsaddle as js
from benchmarks.common import print_header, print_row
from benchmarks.held_out_tasks import HELD_OUT
from benchmarks.training_tasks import TUNED
from benchmarks.tuning import PEERS, descent_ascent, rate, search

TASKS = TUNED | HELD_OUT


def scorer(task, make, average, steps):
    """From a seed and the arguments of `make` to the score of the averaged iterates."""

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

    return run


def compare(name, rates, steps, seeds, cache):
    task = TASKS[name]
    run = scorer(task, lambda r: js.minimax(optax.adam(r), Y=task.Y), js.averaged, steps)
    runs = {}
    for title, peer in PEERS.items():
        make = lambda r, e, peer=peer: descent_ascent(optax.adam(r), peer(rate(e)), task.Y)
        runs[title] = scorer(task, make, lambda state: state.mean, steps)

    def scores(title, r, e):
        if (key := repr((name, steps, seeds, title, r, e))) not in cache:
            cache[key] = np.array([runs[title](seed, r, e) for seed in seeds])
        return np.nan_to_num(cache[key], nan=np.inf)

    for r in rates:
        found, starts = [], [(e,) for e in range(-10, 0, 2)]
        for title in PEERS:
            (e,) = search(lambda e, title=title, r=r: scores(title, r, *e).mean(), starts)
            found.append((scores(title, r, e).mean(), title, e))
        best, title, e = min(found)
        ours = np.array([run(seed, r) for seed in seeds])
        ratio = ours.mean() / best
        error = np.std(ours - ratio * scores(title, r, e), ddof=1) / best / len(seeds) ** 0.5
        print_row(
            f"{name} (held out)" if name in HELD_OUT else name,
            f"{r:g}",
            f"{ours.mean():.4g}",
            f"{best:.4g}",
            f"{title} at {rate(e):.0e}",
            f"{ratio:.3f} ± {error:.3f}",
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--rates", nargs="+", type=float, default=[1e-2], help="of Adam for x")
    parser.add_argument("--steps", type=int, default=3000)
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--cache", help="keeps the peers' scores; delete it when a task changes")
    options = parser.parse_args()
    print_header("task", "x's rate", "js.minimax", "best peer", "its y", "ratio")
    seeds = range(100, 100 + options.seeds)  # The constants were chosen on others.
    with shelve.open(options.cache) if options.cache else contextlib.nullcontext({}) as cache:
        for name in options.only:
            compare(name, options.rates, options.steps, seeds, cache)


if __name__ == "__main__":
    main()
