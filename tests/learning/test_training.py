"""The learning examples against CVXPY, also on features that nobody has standardised."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn.datasets import load_breast_cancer, load_wine

import jaxsaddle as js
from benchmarks import learning, tuning
from examples import auc, fairness, gan, group_robust, recall, worst_group
from examples.training import train

OPTIMIZERS = {example: js.optimizer(example.X, example.Y) for example in (recall, worst_group)}


def trained(example, data):
    (x, _), state = train(OPTIMIZERS[example], example.lagrangian, example.start(data), data, 3000)
    assert state.skipped == 0
    return x


@pytest.mark.parametrize("raw", [False, True])
def test_recall_constraint(raw):
    features, signs, malignant = data = recall.load()
    if raw:
        data = np.c_[load_breast_cancer().data, features[:, -1]], signs, malignant
    w, exact = trained(recall, data), learning.optimum(learning.exact_recall, data)
    np.testing.assert_allclose(recall.objective(w, data), exact, rtol=0.03)
    assert recall.constraint(w, data) < 1e-2


def test_the_auc_objective_is_the_mean_over_pairs():
    features, positive, _ = data = auc.load()
    w = np.random.default_rng(0).normal(size=64)
    s = features @ w
    pairs = np.mean((1 - s[positive > 0, None] + s[positive == 0]) ** 2)
    np.testing.assert_allclose(auc.objective({"w": w}, data), pairs + auc.RIDGE * w @ w)


def test_worst_class_with_a_weight_matrix_and_badly_scaled_features():
    features, labels = load_wine(return_X_y=True)
    noise = np.random.default_rng(0).normal(size=(len(labels), 30))  # too many for one full matrix
    member = np.eye(3)[labels]
    data = np.c_[features, noise, np.ones(len(labels))], labels, member / member.mean(0)
    exact = learning.optimum(learning.exact_worst_group, data)
    found = worst_group.objective(trained(worst_group, data), data)
    np.testing.assert_allclose(found, exact, rtol=0.03)


def test_the_peers_descend_in_x_and_ascend_in_y_within_its_set():
    opt = tuning.descent_ascent(optax.adam(0.1), optax.adam(0.5), js.sets.NonNegative())
    params = jnp.zeros(1), jnp.zeros(2)
    grads = jnp.ones(1), jnp.array([1.0, -1.0])
    updates, _ = jax.jit(opt.update)(grads, opt.init(params), params, value_fn=None)
    np.testing.assert_allclose(np.concatenate(updates), [-0.1, 0.5, 0], atol=1e-6)


def test_the_search_for_rates_goes_past_the_edge_of_its_start():
    assert tuning.search(lambda e: (e[0] - 3) ** 2 + (e[1] + 9) ** 2, [(0, 0), (1, 1)]) == (3, -9)


def test_the_fairness_example_narrows_the_gap_to_its_bound():
    free, fair = fairness.main(steps=1000)
    assert free > 2 * fairness.BOUND and fair < 1.5 * fairness.BOUND


def test_training_for_the_worst_group_raises_its_held_out_accuracy():
    plain, robust = group_robust.main(steps=1000)
    assert robust > 0.6 and robust > plain + 0.2


@pytest.mark.long
def test_the_gan_comes_nearer_to_the_data_than_a_fitted_gaussian():
    gaussian, _, averaged = gan.main(steps=1400)
    assert averaged < gaussian / 2
