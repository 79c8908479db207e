"""What is found in each spelling, and that the graph computes what the user wrote."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental.sparse import BCOO

import jaxsaddle as js
from jaxsaddle.functions.graph import evaluate
from jaxsaddle.functions.inputs import pose
from jaxsaddle.functions.rewrite import kinks
from jaxsaddle.functions.rewrite.kinks.forms import inputs
from jaxsaddle.functions.rewrite.kinks.plan import make_plan

rng = np.random.default_rng(0)
A, b, w = rng.normal(size=(6, 6)), rng.normal(size=6), rng.uniform(1, 2, 6)
SPARSE, LABELS, MASK = BCOO.fromdense(A), np.arange(6) % 3, b > 0
GRAM, SERIES = A @ A.T, np.random.default_rng(1).normal(size=(150, 6))
STARTS, WIDTHS = np.arange(3.0), np.array([1, 1, np.inf])
TUBE = [lambda u: -u - 1, lambda u: u - 1, 0.0]
norm, relu, where, lax = jnp.linalg.norm, jax.nn.relu, jnp.where, jax.lax
eigenvalues, singular = jnp.linalg.eigvalsh, jnp.linalg.svdvals
r = lambda x: A @ x - b
M = lambda x: r(x).reshape(2, 3)
S = lambda x: A + A.T + jnp.diag(x)


def double_where(x, level=0):
    v = jnp.sum(r(x) ** 2)
    return where(v > level, jnp.sqrt(where(v > level, v, 1.0)), 0.0)


def masked_norm(u, is_zero):
    return where(is_zero, 0, norm(where(is_zero[..., None], 1, u), axis=-1))


def control(x):
    def step(carry, u):
        state, cost = carry
        return (0.9 * state + u, cost + jnp.abs(state - 1)), relu(u)

    (state, cost), each = lax.scan(step, (0.0, 0.0), x, reverse=True)
    return cost + each.sum() + state


def queue(length, arrivals):
    return relu(length + arrivals - 1), length


def drawdown(carry, gain):
    wealth, peak, worst = carry
    peak = jnp.maximum(peak, wealth + gain)
    return (wealth + gain, peak, jnp.maximum(worst, peak - wealth - gain)), None


def reservoir(carry, inflow):
    level, worth = carry
    return (jnp.minimum(level + inflow, 3.0), 0.9 * worth + level.sum()), None


def switched(u):
    return lax.switch((u > -1).astype(int) + (u > 1), [TUBE[0], jnp.zeros_like, TUBE[1]], u)


def cvar(losses, level):
    at_risk = jnp.quantile(losses, level)
    return at_risk + relu(losses - at_risk).mean() / (1 - level)


def logistic(z):
    return jnp.maximum(z, 0) + jnp.log1p(jnp.exp(-jnp.abs(z)))


class Penalty(eqx.Module):
    weight: jax.Array

    @eqx.filter_jit
    def __call__(self, x):
        return self.weight * jax.checkpoint(jnp.abs)(x).sum()


# Each with the forms that its kinks take, in order.
REWRITTEN = [
    (lambda x: norm(x, 1), "term Abs"),
    (lambda x: norm(w[1:] * x[1:] / 3, 1), "term Abs"),
    (lambda x: jnp.sign(x) @ x, "term Abs"),
    (lambda x: jnp.sum(x * jnp.sign(x)), "term Abs"),
    (lambda x: where(x < 0, -x, x).sum(), "term Abs"),
    (lambda x: jnp.maximum(x, -x).sum(), "term Abs"),
    (lambda x: jnp.sqrt(x**2).sum(), "term Abs"),
    (lambda x: (jnp.abs(x) + jnp.abs(x) ** 2).sum(), "term Abs"),
    (Penalty(jnp.array(2.0)), "term Abs"),
    (lambda x: jnp.abs(SPARSE @ x).sum(), "dual Abs"),
    (lambda x: (SPARSE @ jnp.fabs(r(x))).sum(), "dual Abs"),
    (lambda x: jnp.abs(jnp.linalg.solve(A, x)).sum(), "dual Abs"),
    (lambda x: jnp.abs(jnp.convolve(x, b)).mean(), "dual Abs"),
    (lambda x: jnp.abs(jnp.cumsum(x)) @ w, "dual Abs"),
    (lambda x: where(MASK, jnp.abs(r(x)), 0).sum(), "dual Abs"),
    (lambda x: jax.ops.segment_sum(jnp.abs(r(x)), LABELS, 3).sum(), "dual Abs"),
    (lambda x: jax.vmap(lambda a, t: jnp.abs(a @ x - t))(A, b).sum(), "dual Abs"),
    (lambda x: lax.map(lambda a: jnp.abs(a @ x), A).sum(), "dual Abs"),
    (lambda x: lax.fori_loop(0, 5, lambda i, c: c + jnp.abs(x[i + 1] - x[i]), 0.0), "dual Abs"),
    (control, "dual Abs, dual Maximum"),
    (lambda x: lax.scan(lambda c, u: (jnp.maximum(c, u), None), 0.0, r(x))[0], "dual Max"),
    (lambda x: lax.scan(lambda c, u: (relu(c + u), None), 0.0, x[:3])[0], "dual Max"),
    (lambda x: relu(r(x)).sum(), "dual Maximum"),
    (lambda x: jnp.clip(r(x), 0).sum(), "dual Maximum"),
    (lambda x: jnp.clip(r(x), 0, jnp.inf).sum(), "dual Maximum"),
    (lambda x: -jnp.clip(r(x), max=1).sum(), "dual Maximum"),
    (lambda x: -jnp.minimum(x, b) @ w, "dual Maximum"),
    (lambda x: jnp.fmax(r(x), 0).sum(), "dual Maximum"),
    (lambda x: jax.nn.leaky_relu(r(x)).sum(), "dual Maximum"),
    (lambda x: where(r(x) < 1, 1 - r(x), 0).sum(), "dual Maximum"),
    (lambda x: where(x > 0.1, 3 * x - 0.3, 0).sum(), "dual Maximum"),
    (lambda x: where(x > b, w * (x - b), w[::-1] * (b - x)).sum(), "dual Maximum"),
    (lambda x: jnp.sum(r(x) * (w / 3 - (r(x) < 0))), "dual Maximum"),
    (lambda x: jnp.sum(where(r(x) >= 0, 0.9, -0.1) * r(x)), "dual Maximum"),
    (lambda x: jnp.sum((x > 0) * x), "dual Maximum"),
    (lambda x: lax.cond(x[0] > 1, lambda: 2 * x[0] - 2, lambda: 0.0), "dual Maximum"),
    (lambda x: optax.hinge_loss(A @ x, np.sign(b)).mean(), "dual Maximum"),
    (lambda x: optax.losses.perceptron_loss(A @ x, np.sign(b)).mean(), "dual Maximum"),
    (
        lambda x: optax.losses.multiclass_hinge_loss(A @ x.reshape(6, 1) * w, LABELS).sum(),
        "dual Max",
    ),
    (lambda x: relu(jnp.abs(r(x)) - 0.5).sum(), "dual Max"),
    (lambda x: where(jnp.abs(x) > 1, jnp.abs(x) - 1, 0).sum(), "dual Max"),
    (lambda x: jnp.maximum(jnp.maximum(x, 2 * x - 1), 0).sum(), "dual Max"),
    (lambda x: norm(r(x), jnp.inf), "dual Max"),
    (lambda x: jnp.max(r(x), where=MASK, initial=-jnp.inf), "dual Max"),
    (lambda x: jnp.nanmax(r(x)), "dual Max"),
    (lambda x: r(x)[jnp.argmax(r(x))], "dual Max"),
    (lambda x: jnp.ptp(r(x)), "dual Max, dual Max"),
    (lambda x: -jnp.min(r(x) - x**2), "dual Max"),
    (lambda x: optax.huber_loss(r(x)).max(), "dual Max"),
    (lambda x: jnp.sort(r(x))[-1] - jnp.sort(r(x))[0], "dual Max, dual Max"),
    (lambda x: lax.top_k(r(x), 1)[0].sum(), "dual Max"),
    (lambda x: jnp.max(lax.cummax(x) - x), "epigraph RunningMax, dual Max"),
    (lambda x: jnp.maximum.accumulate(M(x), 1).sum(), "epigraph RunningMax"),
    (lambda x: lax.reduce_window(M(x), -np.inf, lax.max, (2, 2), (1, 2), "SAME").sum(), "dual Max"),
    (lambda x: jnp.select([x < 0, x < 1], [-x, 0], x - 1).sum(), "dual Maximum, dual Maximum"),
    (lambda x: -lax.cummin(M(x), 0, reverse=True).sum(), "epigraph RunningMax"),
    (lambda x: jnp.sort(r(x))[-3:].mean(), "dual TopSum"),
    (lambda x: jnp.sort(jnp.abs(x), descending=True)[:2].sum(), "dual TopSum"),
    (lambda x: jnp.sum(-jnp.sort(-r(x))[:2]), "dual TopSum"),
    (lambda x: -jnp.sort(M(x))[:, :2].sum(), "dual TopSum"),
    (lambda x: jnp.sort(M(x).T, axis=0)[::-1][:2].sum(), "dual TopSum"),
    (lambda x: lax.top_k(logistic(r(x)), 2)[0].sum(), "dual TopSum"),
    (lambda x: jnp.sort(jnp.abs(x)) @ np.sort(w), "term Abs, dual TopSum"),
    (lambda x: jnp.sum(lax.top_k(r(x), 3)[0] / 3), "dual TopSum"),
    (lambda x: r(x)[jnp.argsort(r(x))[-2:]].sum(), "dual TopSum"),
    (lambda x: norm(x), "term Norm"),
    (lambda x: norm(r(x)), "dual Norm"),
    (lambda x: norm(M(x), "fro"), "dual Norm"),
    (lambda x: norm(M(x), axis=0, keepdims=True).sum(), "dual Norm"),
    (lambda x: jnp.sqrt(r(x) @ r(x)), "dual Norm"),
    (lambda x: jnp.vdot(M(x), M(x)) ** 0.5, "dual Norm"),
    (lambda x: jnp.sqrt(jnp.einsum("ij,ij->i", M(x), M(x))).sum(), "dual Norm"),
    (lambda x: jnp.sqrt(jnp.mean(jnp.abs(r(x)) ** 2.0)), "dual Norm"),
    (lambda x: jnp.sqrt(w @ r(x) ** 2 + jnp.sum(w * x * x)), "dual Norm"),
    (lambda x: jnp.sqrt(M(x) ** 2 @ w[:3]).sum(), "dual Norm"),
    (lambda x: jnp.sqrt(jnp.sum(r(x) ** 2, where=MASK)), "dual Norm"),
    (lambda x: jnp.sqrt(jnp.trace(M(x).T @ M(x))), "dual Norm"),
    (lambda x: jnp.std(r(x)), "dual Norm"),
    (lambda x: jnp.hypot(x, r(x)).sum(), "dual Norm"),
    (lambda x: jnp.abs(jnp.fft.fft(x)).sum(), "dual Norm"),
    (lambda x: optax.tree.norm([x, M(x)]), "dual Norm"),
    (lambda x: optax.safe_norm(r(x), 0.0), "dual Norm"),
    (double_where, "dual Norm"),
    (lambda x: double_where(x, 1e-12), "dual Norm"),
    (lambda x: masked_norm(M(x), jnp.all(M(x) == 0, 1)).sum(), "dual Norm"),
    (lambda x: masked_norm(r(x), jnp.allclose(r(x), 0.0)), "dual Norm"),
    (lambda x: where(x @ x > 0, jnp.sqrt(jnp.maximum(x @ x, 1e-30)), 0), "term Norm"),
    (lambda x: optax.safe_norm(M(x), 0.0, axis=1).sum(), "dual Norm"),
    (lambda x: optax.safe_norm(M(x), 3.0, axis=1).sum(), "epigraph Norm, dual Maximum"),
    (lambda x: optax.safe_root_mean_squares(r(x), 1e-8), "epigraph Norm, dual Maximum"),
    (lambda x: jnp.sqrt(r(x) ** 2 + 1e-10).sum(), "dual Norm"),
    (lambda x: jnp.sqrt(jnp.sum(M(x) ** 2 + 1e-10, 0)) @ w[:3], "dual Norm"),
    (lambda x: jnp.hypot(r(x), 1e-5).sum(), "dual Norm"),
    (lambda x: (x.var() + 1e-10) ** 0.5, "dual Norm"),
    (lambda x: norm(M(x), "nuc"), "dual Nuclear"),
    (lambda x: jnp.linalg.svd(M(x), full_matrices=False)[1].sum(), "dual Nuclear"),
    (lambda x: jnp.abs(eigenvalues(S(x))).sum(), "dual Nuclear"),
    (lambda x: norm(M(x), 2), "dual TopEigenvalue"),
    (lambda x: singular(M(x))[0], "dual TopEigenvalue"),
    (lambda x: eigenvalues(S(x)).max(), "dual TopEigenvalue"),
    (lambda x: -jnp.linalg.eigh(S(x))[0][0], "dual TopEigenvalue"),
    (lambda x: jnp.abs(eigenvalues(S(x))).max(), "dual TopEigenvalue"),
    (lambda x: eigenvalues(S(x))[-2:].sum(), "epigraph TopEigenvalues"),
    (lambda x: jnp.sqrt(eigenvalues(M(x) @ M(x).T)).sum(), "dual Nuclear"),
    (lambda x: jnp.sqrt(eigenvalues(M(x) @ M(x).T)[-1]), "dual TopEigenvalue"),
    (lambda x: jnp.nansum(jnp.abs(x - where(MASK, b, jnp.nan))), "dual Abs"),
    (lambda x: r(x)[lax.top_k(r(x), 2)[1]].sum() - x[jnp.argsort(-x)[-1]], "dual TopSum, dual Max"),
    (lambda x: where(x < -1, -x - 1, where(x > 2, x - 2, 0)).sum(), "dual Maximum, dual Maximum"),
    (lambda x: where(x > 0, where(x > 1, 3 * x - 2, x), 0).sum(), "dual Maximum, dual Maximum"),
    (lambda x: jnp.sum(jnp.abs(r(x)) ** 1.2), "dual Power"),
    (lambda x: jax.ops.segment_max(r(x), LABELS, 3) @ w[:3], "dual Max"),
    (lambda x: -jax.ops.segment_min(M(x).T, np.array([1, 0, 1]), 2).sum(), "dual Max"),
    (lambda x: jnp.zeros(2).at[LABELS].max(r(x), mode="drop").sum(), "dual Max"),
    (lambda x: norm(x, 1) ** 2, "epigraph Abs"),
    (lambda x: jnp.exp(norm(x)), "epigraph Norm"),
    (lambda x: -jnp.log(r(x).min() + 50), "epigraph Max"),
    (lambda x: jax.nn.logsumexp(jnp.abs(x)), "epigraph Abs"),
    (lambda x: jax.nn.softplus(jnp.abs(x)).sum(), "epigraph Abs"),
    (lambda x: norm(M(x), 1), "epigraph Abs, dual Max"),
    (lambda x: norm(relu(r(x))), "epigraph Maximum, dual Norm"),
    (lambda x: jnp.hypot(norm(r(x)), norm(x, 1)), "epigraph Norm, epigraph Abs, dual Norm"),
    (lambda x: relu(norm(x) - 1) ** 2, "epigraph Norm"),
    (lambda x: norm(M(x), axis=1).max(), "epigraph Norm, dual Maximum"),
    (lambda x: jnp.sqrt(jnp.maximum(x @ x, 1e-12)), "epigraph Norm, dual Maximum"),
    (lambda x: optax.huber_loss(x - b).sum() + norm(x, 1), "term Abs"),
    (lambda x: logistic(r(x)) @ w + norm(x, 1), "term Abs"),
    (lambda x: jnp.trace(S(x), 1) + eigenvalues(S(x)).sum() + norm(x, 1), "term Abs"),
    (lambda x: relu(eigenvalues(S(x))).sum(), "dual Nuclear"),
    (lambda x: -jnp.minimum(eigenvalues(S(x)), 0).sum(), "dual Nuclear"),
    (lambda x: norm(M(x) + 1j * M(r(x)), "nuc"), "dual Nuclear"),
    (lambda x: singular(M(x) + 1j * M(r(x)))[0], "dual TopEigenvalue"),
    (lambda x: eigenvalues(S(x) + 1j * jnp.triu(S(r(x))))[1:].sum(), "epigraph TopEigenvalues"),
    (lambda x: jnp.abs(eigenvalues(S(x) + 1j * jnp.triu(S(r(x))))).sum(), "dual Nuclear"),
    (lambda x: jnp.sum(lax.top_k(jnp.abs(r(x)), 3)[0] ** 2), "dual TopSum"),
    (lambda x: jax.nn.softplus(jnp.sort(r(x))[-2:]).mean(), "dual TopSum"),
    (lambda x: jnp.exp(jnp.sort(r(x))[::-1][:4]).sum(), "dual TopSum"),
    # Long loops.
    (lambda x: lax.scan(queue, 0.5, SERIES @ x)[1].sum(), "epigraph RunningMax"),
    (lambda x: lax.scan(queue, x[0], SERIES @ x, reverse=True)[0], "epigraph RunningMax"),
    (
        lambda x: lax.scan(drawdown, (0.0, 0.0, 0.0), SERIES @ x)[0][2],
        "epigraph RunningMax, dual Max",
    ),
    (lambda x: -lax.scan(reservoir, (w, 0.0), SERIES @ x)[0][1], "epigraph RunningMax"),
    # Functions of each entry, piece by piece.
    (lambda x: jnp.piecewise(x, [x < -1, x > 1], TUBE).sum(), "dual Maximum"),
    (lambda x: jax.vmap(switched)(r(x)).sum(), "dual Maximum"),
    (lambda x: jnp.sum(r(x) * (jnp.heaviside(r(x), 0.5) - 0.3)), "dual Maximum"),
    (lambda x: jnp.abs(r(x) - jnp.clip(r(x), -w, w)).sum(), "dual Maximum"),
    (lambda x: where(jnp.abs(x) < w, jnp.abs(x), (x**2 / w + w) / 2).sum(), "term Abs"),
    (lambda x: jnp.select([x < 0, x < 1], [x**2, 2 * x], x**3 + 1).sum(), "term Abs, dual Maximum"),
    (lambda x: jax.nn.elu(r(x), 0.5).sum(), "dual Maximum"),
    (lambda x: -where(r(x) > 0, jnp.log1p(r(x)), 2 * r(x)) @ w, "dual Maximum"),
    (lambda x: norm(x - jnp.clip(x, -1, 1)), "epigraph Maximum, epigraph Maximum, dual Norm"),
    (lambda x: jnp.sum((1 + jnp.abs(x)) * jnp.log1p(jnp.abs(x))), "term Abs"),
    (lambda x: jnp.sum(jnp.abs(x) * (w + jnp.sqrt(jnp.abs(x)))), "term Abs"),
    (lambda x: jnp.sum(2 * w * relu(r(x)) + w * jnp.minimum(r(x), 0)), "dual Maximum"),
    (lambda x: 2 * w @ relu(r(x)) + x @ x - w @ relu(-r(x)) + 1, "dual Maximum"),
    (lambda x: jnp.sum(jnp.clip(x[:, None] - STARTS, 0, WIDTHS) @ w[:3]), "dual Maximum"),
    # Roots of quadratic forms.
    (lambda x: jnp.sqrt(x @ GRAM @ x), "dual Norm"),
    (lambda x: jnp.dot(r(x), jnp.linalg.solve(GRAM, r(x))) ** 0.5, "dual Norm"),
    (lambda x: jnp.sqrt((A @ x)[:2] @ GRAM[:2, :2] @ (A @ x)[:2] + w @ x**2), "dual Norm"),
    (lambda x: jnp.sqrt(jnp.einsum("gi,ij,gj->g", M(x), GRAM[:3, :3], M(x))).sum(), "dual Norm"),
    (lambda x: jnp.sqrt(jnp.sum(M(x) * (GRAM[:2, :2] @ M(x)), 0)).sum(), "dual Norm"),
    (lambda x: jnp.sqrt(jnp.stack([GRAM, A.T @ A]) @ x @ x).sum(), "dual Norm"),
    (lambda x: jnp.sqrt(jnp.cov(r(x))), "dual Norm"),
    # Numbers that are made of ranks.
    (lambda x: cvar(r(x), 0.5), "dual TopSum"),
    (lambda x: jnp.mean(r(x), where=r(x) >= jnp.quantile(r(x), 0.7)), "dual TopSum"),
    (lambda x: -jnp.mean(r(x), where=r(x) <= jnp.percentile(r(x), 30)), "dual TopSum"),
    (lambda x: jnp.abs(r(x) - jnp.median(r(x))).mean(), "dual TopSum"),
    (lambda x: jnp.partition(r(x), 3)[3:].sum(), "dual TopSum"),
    (lambda x: jnp.exp(jnp.sort(r(x)) @ np.sort(w)), "epigraph TopSum"),
    (lambda x: jnp.sort(norm(M(x), axis=0)) @ np.sort(w[:3]), "epigraph Norm, dual TopSum"),
]
SMOOTH = [
    lambda x: x @ x,
    lambda x: jax.nn.logsumexp(r(x)) + jax.nn.log_softmax(x)[0] + jax.nn.softmax(x)[0],
    lambda x: optax.softmax_cross_entropy_with_integer_labels(A * x, LABELS).sum(),
    lambda x: optax.sigmoid_binary_cross_entropy(r(x), MASK).sum() + jax.nn.softplus(x).sum(),
    lambda x: optax.huber_loss(r(x)) @ w + optax.log_cosh(x).sum(),
    lambda x: where(jnp.abs(x) < 1, x**2 / 2, jnp.abs(x) - 0.5).sum(),
    lambda x: jnp.sum(jnp.clip(x, -1, 1) ** 2 / 2 + relu(jnp.abs(x) - 1)),
    lambda x: jnp.sum(jnp.minimum(jnp.abs(x), w) ** 2 / 2 + w * relu(jnp.abs(x) - w)),
    lambda x: where(jnp.abs(r(x)) < w, r(x) ** 2 / 2, w * (jnp.abs(r(x)) - w / 2)).sum(),
    lambda x: where(x > 1, 0, where(x + w > 1, (1 - x) ** 2 / w / 2, 1 - x - w / 2)).sum(),
    lambda x: where(x > 0, x * jnp.log(x), 0).sum(),
    lambda x: where(x > 0, x + x**2, 0).sum() - where(x > 0, x, jnp.exp(x) - 1 - x).sum(),
    lambda x: logistic(r(x)) @ w,
    lambda x: jnp.sum(jnp.abs(x) + jnp.log1p(jnp.exp(-2 * jnp.abs(x)))),
    lambda x: jnp.sum(relu(r(x)) ** 2) + 0.5 * relu(x) @ relu(x),
    lambda x: jnp.sum(jnp.abs(r(x)) ** 1.5 + relu(x) ** 3),
    lambda x: jnp.exp(jnp.sum(jnp.abs(r(x)) ** 1.2)),
    lambda x: jnp.sum((x - jnp.clip(x, -1, w)) ** 2),
    lambda x: jnp.sqrt(r(x) ** 2 + 1e-6).sum() + jnp.hypot(x, 1.0).sum(),
    lambda x: jnp.sqrt(jnp.exp(x) @ jnp.exp(x) + 1e-12) + jnp.sqrt(x @ x + 1e-12) ** 2,
    lambda x: -jnp.log(jnp.maximum(x, 0.01)) @ w,
    lambda x: jnp.sum(jnp.minimum(jnp.abs(x), 1e-6) ** 2 / 2 + 1e-6 * relu(jnp.abs(x) - 1e-6)),
    lambda x: -jnp.log(jnp.clip(jax.nn.sigmoid(r(x)), 1e-7, 1 - 1e-7)) @ w,
    lambda x: jax.nn.elu(x).sum() + jax.scipy.special.xlogy(x**2, x**2).sum(),
    lambda x: jnp.log(1 + eigenvalues(S(x)) ** 2).sum() + jax.nn.softmax(x) @ b,
    lambda x: lax.scan(lambda c, u: (jnp.logaddexp(c, u), None), 0.0, x)[0],
    lambda x: jnp.sum(x / lax.stop_gradient(jnp.abs(x).max())) + x @ jnp.abs(b),
]
# Each with a word of the reason.
LEFT = [
    (lambda x: -jnp.abs(x).sum(), "not convex"),
    (lambda x: jnp.min(r(x)), "not convex"),
    (lambda x: -norm(x) + x @ x, "not convex"),
    (lambda x: jnp.clip(x**3, 0, 1).sum(), "not convex"),
    (lambda x: jnp.abs(x**2 - 1).sum(), "not affine"),
    (lambda x: relu(1 - x**2).sum(), "not known to be convex"),
    (lambda x: jnp.sum((relu(A @ x.reshape(6, 1)) @ x[:1] - b) ** 2), "multiplied"),
    (lambda x: relu(1 - relu(A[:, :3] * x[:3]) @ x[3:]).sum(), "multiplied"),
    (lambda x: jnp.sin(jnp.abs(x)).sum(), "`sin`"),
    (lambda x: where(x > 0, x + 1, x).sum(), "branches"),
    (lambda x: where(x > x[::-1], x + 1, 0).sum(), "branches"),
    (lambda x: masked_norm(r(x), jnp.any(r(x) == 0)), "branches"),
    (lambda x: masked_norm(r(x), jnp.allclose(x, 0.0)), "branches"),
    (lambda x: masked_norm(r(x), jnp.allclose(r(x), 1.0)), "branches"),
    (lambda x: masked_norm(r(x), r(x).sum() == 0), "branches"),
    (lambda x: norm(x, 3), "no rule"),
    (lambda x: -eigenvalues(S(x))[1], "no rule"),
    (lambda x: jnp.exp(jnp.sqrt(x @ GRAM @ x)), "only if it is zero"),
    (lambda x: jnp.sort(r(x)) @ np.arange(6.0) * x[0], "no rule"),
]
# Their kinks of the right sign are rewritten, and the rest is named.
IN_PART = [
    lambda x: jnp.clip(x, 0, 1).sum(),
    lambda x: jax.nn.relu6(r(x)).sum(),
    lambda x: where(x > 0, x + 1, 0).sum(),
    lambda x: jnp.interp(x, np.sort(b), np.sort(b) ** 2).sum(),
    lambda x: -jax.vmap(jnp.interp)(x, np.sort(A), np.sqrt(np.sort(A) + 5)).sum(),
]
POINTS = rng.normal(size=(2, 6))


def planned(f):
    problem, start = pose(lambda x, _: f(x), np.zeros(6), None, None, None, ())
    plan = make_plan(problem, start)
    nodes = [plan.output, *(v.params["holds"] for v in plan.provided)]
    both = jax.jit(lambda x: (f(x), *evaluate(nodes, inputs(plan, problem.function, (x, None)))))
    for written, read, *conditions in map(both, POINTS):
        np.testing.assert_allclose(written, read, rtol=1e-12)
        assert all(conditions)
    return plan


@pytest.mark.parametrize(("f", "forms"), REWRITTEN)
def test_a_spelling_is_read(f, forms):
    plan = planned(f)
    found = [f"{lift.form.name} {type(lift.form.kind).__name__}" for lift in plan.lifts]
    assert (", ".join(found), plan.notes) == (forms, ())


@pytest.mark.parametrize("f", SMOOTH)
def test_a_smooth_function_is_the_very_same_function(f):
    problem, start = pose(lambda x, _: f(x), np.zeros(6), None, None, None, ())
    lifted = kinks.lift(problem, start, "auto")[0]
    assert lifted.function is problem.function, js.explain(lambda x, _: f(x), start.x)


@pytest.mark.parametrize(("f", "reason"), LEFT)
def test_a_kink_that_may_not_be_rewritten_is_named(f, reason):
    plan = planned(f)
    assert not plan.lifts
    assert any(reason in note and f"{__file__}:" in note for note in plan.notes), plan.left


def test_a_norm_with_a_real_jump_keeps_it():
    f = lambda x: double_where(x, 1.1 * r(POINTS[0]) @ r(POINTS[0]))
    assert planned(f).notes


@pytest.mark.parametrize("f", IN_PART)
def test_the_rest_of_a_piecewise_function_is_named(f):
    plan = planned(f)
    (note,) = plan.notes
    assert plan.lifts and "wrong sign" in note and f"{__file__}:" in note
