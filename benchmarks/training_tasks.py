"""Minibatch min-max tasks. Scores are on the full data, and lower is better.

The rule and the constants of `js.minimax` were chosen on these. `held_out_tasks.py` has others.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from sklearn import datasets
from sklearn.preprocessing import scale

import jaxsaddle as js


class Task(NamedTuple):
    init: Callable  # key -> (x, y)
    sample: Callable  # key -> batch
    L: Callable  # (x, y, batch) -> scalar
    Y: js.sets.AbstractSet | None
    score: Callable  # (x, y) -> scalar


def network(key, sizes):
    shapes = zip(jax.random.split(key, len(sizes) - 1), sizes, sizes[1:], strict=False)
    return [(jax.random.normal(k, (m, n)) / m**0.5, jnp.zeros(n)) for k, m, n in shapes]


def forward(x, h):
    for w, b in x[:-1]:
        h = jax.nn.relu(h @ w + b)
    return h @ x[-1][0] + x[-1][1]


def ridge(x, weight):
    return weight / 2 * sum(jnp.sum(w**2) for w, _ in x)


def stratified(groups, each):
    """A sampler of `each` rows from every group, on which group means are unbiased."""
    counts, order = np.bincount(groups), jnp.argsort(groups)
    starts, shape = np.cumsum(counts) - counts, (len(counts), each)
    draw = lambda key: starts[:, None] + jax.random.randint(key, shape, 0, counts[:, None])
    return lambda key: order[draw(key).ravel()]


def uniform(n, size=64):
    return lambda key: jax.random.randint(key, (size,), 0, n)


def group_means(values, groups, count):
    member = jax.nn.one_hot(groups, count)
    return values @ member / member.sum(0)


def _table(load, prepare):
    features, targets = load(return_X_y=True)
    return jnp.asarray(prepare(features), jnp.float32), jnp.asarray(targets)


IMAGES, DIGITS = _table(datasets.load_digits, lambda v: v / 16)
CELLS, BENIGN = _table(datasets.load_breast_cancer, scale)
PATIENTS, PROGRESS = _table(datasets.load_diabetes, scale)
PROGRESS = (PROGRESS - PROGRESS.mean()) / PROGRESS.std()
ALL = slice(None)


def cross_entropy(x, images, labels):
    return -jnp.sum(jax.nn.one_hot(labels, 10) * jax.nn.log_softmax(forward(x, images)), 1)


def class_losses(x, rows=ALL):
    return group_means(cross_entropy(x, IMAGES[rows], DIGITS[rows]), DIGITS[rows], 10)


def tumour_losses(x, rows):
    return jax.nn.softplus((1 - 2 * BENIGN[rows]) * forward(x, CELLS[rows])[:, 0])


def residuals(x, rows):
    return forward(x, PATIENTS[rows])[:, 0] - PROGRESS[rows]


def worst_of(losses, count, sizes, sample, weight):
    """The largest of `count` losses plus a ridge term, with y on the simplex."""
    return Task(
        lambda key: (network(key, sizes), jnp.full(count, 1 / count)),
        sample,
        lambda x, y, rows: y @ losses(x, rows) + ridge(x, weight),
        js.sets.Simplex(),
        lambda x, y: losses(x, ALL).max() + ridge(x, weight),
    )


def subject_to(parts, count, sizes, sample, penalty, equal=False):
    """`parts` gives an objective and constraints. The score is an exact penalty function."""

    def L(x, y, rows):
        objective, excess = parts(x, rows)
        return objective + y @ excess

    def score(x, y):
        objective, excess = parts(x, ALL)
        return objective + jnp.sum(penalty * (abs(excess) if equal else jnp.maximum(excess, 0)))

    Y = None if equal else js.sets.NonNegative()
    return Task(lambda key: (network(key, sizes), jnp.zeros(count)), sample, L, Y, score)


def capped_classes(x, rows):
    """The mean loss, with caps on four class losses. The cap on class 0 is slack."""
    losses, caps = class_losses(x, rows), jnp.array([0.5, 0.08, 0.08, 0.08])
    return losses.mean() + ridge(x, 1e-2), losses[jnp.array([0, 3, 8, 9])] - caps


def few_misses(x, rows):
    """The loss on benign tumours, with a cap on the loss on malignant ones."""
    malignant, benign = group_means(tumour_losses(x, rows), BENIGN[rows], 2)
    return benign + ridge(x, 1e-2), malignant[None] - 0.05


LARGE = (CELLS[:, 0] > 0).astype(int)


def parity(x, rows):
    """The loss, with the mean predictions for large and for small cells at most 0.3 apart."""
    rates = group_means(jax.nn.sigmoid(forward(x, CELLS[rows])[:, 0]), LARGE[rows], 2)
    gap = rates[0] - rates[1]
    return tumour_losses(x, rows).mean() + ridge(x, 1e-2), jnp.array([gap, -gap]) - 0.3


def small_weights(x, rows):
    """Least squares in a ball. The constraint has no noise, and a large scale."""
    return jnp.mean(residuals(x, rows) ** 2), 100 * jnp.sum(x[0][0] ** 2)[None] - 5


def bilinear(n=10, noise=0.1):
    """A WGAN with a linear critic y and a generator A x + noise. Score: distance to the saddle."""
    rng = np.random.default_rng(0)
    u, _, v = np.linalg.svd(rng.normal(size=(n, n)))
    A = jnp.asarray(u * np.geomspace(1, 0.2, n) @ v, jnp.float32)
    target = jnp.asarray(rng.normal(size=n), jnp.float32)

    def sample(key):
        a, b = jax.random.split(key)
        return jax.random.normal(a, (n, n)) / n**0.5, jax.random.normal(b, (n,))

    def L(x, y, batch):
        return y @ (A @ target + noise * batch[1] - (A + noise * batch[0]) @ x)

    def score(x, y):
        return jnp.sqrt(jnp.sum((x - target) ** 2) + y @ y)

    return Task(lambda key: (jnp.zeros(n), jnp.zeros(n)), sample, L, None, score)


def auc():
    """The square loss on pairs of an eight and another digit. L is strongly concave in y."""
    eight = (DIGITS == 8).astype(int)

    def parts(x, rows):
        s = IMAGES[rows] @ x[0]
        low, high = group_means(s, eight[rows], 2)
        spread = group_means((s - x[1][eight[rows]]) ** 2, eight[rows], 2).sum()
        return spread + 0.005 * x[0] @ x[0], 1 - high + low

    def L(x, y, rows):
        spread, shortfall = parts(x, rows)
        return spread + 2 * y * shortfall - y**2

    init = lambda key: ((jnp.zeros(64), jnp.zeros(2)), jnp.zeros(()))
    return Task(init, stratified(eight, 32), L, None, lambda x, y: L(x, parts(x, ALL)[1], ALL))


def tail_risk(worst=44):
    """The mean of the largest tenth of the squared errors, with one weight for each example."""
    n = len(PROGRESS)
    return Task(
        lambda key: (network(key, (10, 1)), jnp.full(n, 1 / n)),
        uniform(n),
        lambda x, y, rows: n * jnp.mean(y[rows] * residuals(x, rows) ** 2),
        js.sets.CappedSimplex(1 / worst),
        lambda x, y: jax.lax.top_k(residuals(x, ALL) ** 2, worst)[0].mean(),
    )


def each_example(cap=1.0):
    """The least weights that keep every example's loss under a cap, one multiplier for each."""
    n = len(BENIGN)
    return Task(
        lambda key: (network(key, (30, 16, 1)), jnp.zeros(n)),
        uniform(n),
        lambda x, y, rows: ridge(x, 1) + n * jnp.mean(y[rows] * (tumour_losses(x, rows) - cap / 2)),
        js.sets.NonNegative(),
        lambda x, y: ridge(x, 1) + 5 * jnp.maximum(tumour_losses(x, ALL) - cap / 2, 0).sum(),
    )


def adversary(radius=0.3):
    """A linear classifier against a change of every example in a box. The worst case is exact."""
    signs = 1 - 2 * BENIGN

    def L(x, y, rows):
        losses = jax.nn.softplus(signs[rows] * forward(x, CELLS[rows] + y[rows])[:, 0])
        return losses.mean() + ridge(x, 1e-2)

    return Task(
        lambda key: (network(key, (30, 1)), jnp.zeros_like(CELLS)),
        uniform(len(BENIGN)),
        L,
        js.sets.Box(-radius, radius),
        lambda x, y: L(x, radius * jnp.sign(signs[:, None] * x[0][0].T), ALL),
    )


TUNED = {
    "logistic": worst_of(class_losses, 10, (64, 10), stratified(DIGITS, 6), 1e-3),
    "mlp": worst_of(class_losses, 10, (64, 64, 10), stratified(DIGITS, 6), 1e-3),
    "constrained": subject_to(capped_classes, 4, (64, 64, 10), stratified(DIGITS, 6), 2.0),
    "bilinear": bilinear(),
    "recall": subject_to(few_misses, 1, (30, 1), stratified(BENIGN, 32), 5.0),
    "parity": subject_to(parity, 2, (30, 16, 1), stratified(LARGE, 32), 3.0),
    "ball": subject_to(small_weights, 1, (10, 1), uniform(len(PROGRESS)), 0.05),
    "auc": auc(),
    "tail risk": tail_risk(),
    "each example": each_example(),
    "adversary": adversary(),
}

SEX_AND_AGE = 2 * (PATIENTS[:, 1] > 0) + (PATIENTS[:, 0] > 0)
WINES, CULTIVAR = _table(datasets.load_wine, scale)


def equal_means(x, rows):
    """Regression whose mean prediction is the same in four groups of patients."""
    errors = residuals(x, rows)
    means = group_means(errors + PROGRESS[rows], SEX_AND_AGE[rows], 4)
    objective = group_means(errors**2, SEX_AND_AGE[rows], 4).mean() + ridge(x, 3e-2)
    return objective, means[1:] - means[0]


def cultivar_losses(x, rows):
    """The losses of the three cultivars, judged by the first four measurements."""
    losses = -jax.nn.log_softmax(forward(x, WINES[rows, :4]))
    return group_means(jnp.sum(jax.nn.one_hot(CULTIVAR[rows], 3) * losses, 1), CULTIVAR[rows], 3)


def capped_digits(x, rows):
    """A linear classifier with the least weights that keeps every class's loss under 0.3."""
    return ridge(x, 1.0), class_losses(x, rows) - 0.3


TUNED |= {
    "equal means": subject_to(equal_means, 3, (10, 16, 1), stratified(SEX_AND_AGE, 16), 1.0, True),
    "worst wine": worst_of(cultivar_losses, 3, (4, 16, 3), stratified(CULTIVAR, 8), 1e-2),
    "least weights": subject_to(capped_digits, 10, (64, 10), stratified(DIGITS, 6), 100.0),
}


def rare_groups(count=24, cap=0.25):
    """The mean loss with a cap for each digit in each half of the data. A batch sees three of
    these groups, and the commonest 40 times as often as the rarest.
    """
    groups = 2 * DIGITS + (jnp.arange(len(DIGITS)) % 2)
    chance = np.geomspace(40, 1, 20)[np.random.default_rng(0).permutation(20)]
    chance, members = jnp.asarray(chance / chance.sum(), jnp.float32), stratified(groups, count)

    def sample(key):
        first, second, third = jax.random.split(key, 3)
        seen = jax.random.choice(first, 20, (3,), p=chance)
        return uniform(len(DIGITS))(second), seen, members(third).reshape(20, count)[seen].ravel()

    losses = lambda x, rows: cross_entropy(x, IMAGES[rows], DIGITS[rows])
    objective = lambda x, rows: losses(x, rows).mean() + ridge(x, 1e-2)

    def L(x, y, batch):
        rows, seen, own = batch
        return objective(x, rows) + y[seen] @ (losses(x, own).reshape(3, count).mean(1) - cap)

    def score(x, y):
        excess = group_means(losses(x, ALL), groups, 20) - cap
        return objective(x, ALL) + 0.5 * jnp.maximum(excess, 0).sum()

    init = lambda key: (network(key, (64, 10)), jnp.zeros(20))
    return Task(init, sample, L, js.sets.NonNegative(), score)


def for_each_patient(excess, penalty):
    """Least squares subject to `excess` ≤ 0 for every patient, with one multiplier for each."""
    n = len(PROGRESS)
    objective = lambda x, rows: jnp.mean(residuals(x, rows) ** 2) + ridge(x, 1e-2)
    return Task(
        lambda key: (network(key, (10, 16, 1)), jnp.zeros(n)),
        uniform(n, 32),
        lambda x, y, rows: objective(x, rows) + y[rows] @ excess(x, rows),
        js.sets.NonNegative(),
        lambda x, y: objective(x, ALL) + penalty * jnp.maximum(excess(x, ALL), 0).sum(),
    )


def tube(width=1.5):
    """Every patient's error lies in a tube."""
    return for_each_patient(lambda x, rows: abs(residuals(x, rows)) - width, 0.2)


def few_alarms(x, rows):
    """The loss on the third cultivar, with caps on those of the other two."""
    losses = cultivar_losses(x, rows)
    return losses[2] + ridge(x, 1e-2), losses[:2] - 0.3


def patient_errors(x, rows):
    return group_means(residuals(x, rows) ** 2, SEX_AND_AGE[rows], 4)


TUNED |= {
    "rare groups": rare_groups(),
    "tube": tube(),
    "few alarms": subject_to(few_alarms, 2, (4, 16, 3), stratified(CULTIVAR, 8), 3.0),
    "worst patients": worst_of(patient_errors, 4, (10, 16, 1), stratified(SEX_AND_AGE, 16), 3e-2),
}
