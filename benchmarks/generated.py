"""Feasible, bounded linear programs of any size. Each function takes the number of nonzeros."""

from typing import NamedTuple

import numpy as np
import scipy.sparse


class Model(NamedTuple):
    c: np.ndarray
    A: scipy.sparse.csr_array
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    offset: float = 0.0
    Q: None = None


def _model(c, A, row_lower, row_upper, lower=0.0):
    A = scipy.sparse.csr_array(A)
    A.indices, A.indptr = (v.astype(np.int32, copy=False) for v in (A.indices, A.indptr))
    A.sum_duplicates()
    bounds = (np.broadcast_to(v, c.shape) for v in (lower, np.inf))
    return Model(c, A, row_lower, row_upper, *bounds)


def transport(nonzeros, seed=0):
    """Ship between k sources and k sinks in the unit square at the least total distance."""
    rng, k = np.random.default_rng(seed), round((nonzeros / 2) ** 0.5)
    sources, sinks = rng.random((2, k)) + 1j * rng.random((2, k))
    supply, demand = rng.uniform(0.5, 1.5, (2, k))
    routes = np.arange(k * k, dtype=np.int32).reshape(k, k)
    columns = np.concatenate([routes, routes.T]).ravel()
    A = scipy.sparse.csr_array((np.ones(columns.size), columns, _starts(2 * k, k)))
    b = np.concatenate([supply, demand * supply.sum() / demand.sum()])
    return _model(np.abs(sources[:, None] - sinks).ravel(), A, b, b)


def multicommodity_flow(nonzeros, seed=0, commodities=10, degree=5):
    """Route commodities through a random graph whose arcs they share. A hidden flow fits."""
    rng = np.random.default_rng(seed)
    nodes = round(nonzeros / (3 * commodities * degree))
    tails = np.repeat(np.arange(nodes, dtype=np.int32), degree)
    heads = (tails + rng.integers(1, nodes, tails.size, np.int32)) % nodes
    arcs = scipy.sparse.eye_array(tails.size, format="csr")
    places = scipy.sparse.eye_array(nodes, format="csr")
    balance = scipy.sparse.block_diag([(places[tails] - places[heads]).T] * commodities, "csr")
    A = scipy.sparse.vstack([balance, scipy.sparse.hstack([arcs] * commodities, "csr")], "csr")
    hidden = rng.random(A.shape[1]) * (rng.random(A.shape[1]) < 0.3)
    supply, load = np.split(A @ hidden, [balance.shape[0]])
    c = (rng.uniform(1, 10, tails.size) * rng.uniform(0.8, 1.2, (commodities, tails.size))).ravel()
    return _model(c, A, np.r_[supply, load - np.inf], np.r_[supply, 1.1 * load + 0.1])


def l1_regression(nonzeros, seed=0, features_a_row=8):
    """min Σ(u + v) with Xw + u − v = b: a sparse X, ten rows a weight, heavy-tailed noise."""
    rng, m = np.random.default_rng(seed), round(nonzeros / (features_a_row + 2))
    weights, size = m // 10, m * features_a_row
    entries = rng.standard_normal(size), rng.integers(0, weights, size, np.int32)
    X = scipy.sparse.csr_array((*entries, _starts(m, features_a_row)), (m, weights))
    b = X @ rng.standard_normal(weights) + rng.standard_t(2, m)
    identity = scipy.sparse.eye_array(m, format="csr")
    c = np.r_[np.zeros(weights), np.ones(2 * m)]
    A = scipy.sparse.hstack([X, identity, -identity], "csr")
    return _model(c, A, b, b, np.where(c == 0, -np.inf, 0))


def _starts(rows, length):
    return np.arange(rows + 1, dtype=np.int32) * length


FAMILIES = {"transport": transport, "flow": multicommodity_flow, "l1": l1_regression}
