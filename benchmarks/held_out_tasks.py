"""Minibatch min-max tasks that had no part in choosing how `js.minimax` moves y.

A task that helps to choose anything moves to `training_tasks.py`.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxsaddle as js
from benchmarks.training_tasks import (
    DIGITS,
    IMAGES,
    PATIENTS,
    PROGRESS,
    SEX_AND_AGE,
    cross_entropy,
    for_each_patient,
    forward,
    ridge,
    stratified,
    subject_to,
    uniform,
    worst_of,
)

ROW, COLUMN = np.divmod(np.arange(64), 8)
VIEWS = np.array([ROW < 5, ROW > 2, COLUMN < 4, COLUMN > 2], np.float32)


def view_losses(x, rows):
    """The loss on digits of which only the top, the bottom, the left or the right is seen."""
    return jax.vmap(lambda view: cross_entropy(x, view * IMAGES[rows], DIGITS[rows]).mean())(VIEWS)


def quiet_units(x, rows):
    """The loss of an MLP whose hidden units have a mean output of at most 0.15."""
    (w, b), images = x[0], IMAGES[rows]
    objective = cross_entropy(x, images, DIGITS[rows]).mean() + ridge(x, 3e-3)
    return objective, jax.nn.relu(images @ w + b).mean()[None] - 0.15


def intervals(x, rows):
    """The width of intervals that miss at most a tenth of each of four groups of patients."""
    centre, spread = forward(x, PATIENTS[rows]).T
    half = jax.nn.softplus(spread)
    outside = abs(PROGRESS[rows] - centre) - half
    misses = [js.rate(outside, SEX_AND_AGE[rows] == group, softness=0.2) for group in range(4)]
    return 2 * half.mean() + ridge(x, 3e-2), jnp.array(misses) - 0.1


def monotone(rise=0.25):
    """Half a deviation more of body mass raises every patient's prediction by `rise`."""
    heavier = PATIENTS.at[:, 2].add(0.5)
    excess = lambda x, rows: rise + (forward(x, PATIENTS[rows]) - forward(x, heavier[rows]))[:, 0]
    return for_each_patient(excess, 0.05)


HELD_OUT = {
    "worst view": worst_of(view_losses, 4, (64, 32, 10), uniform(len(DIGITS), 16), 1e-3),
    "quiet units": subject_to(quiet_units, 1, (64, 32, 10), uniform(len(DIGITS), 32), 5.0),
    "intervals": subject_to(intervals, 4, (10, 16, 2), stratified(SEX_AND_AGE, 16), 5.0),
    "monotone": monotone(),
}
