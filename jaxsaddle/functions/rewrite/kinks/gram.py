"""Rules for matrix norms that are spelled with MᵀM: the root of its trace or its eigenvalues."""

import jax
import jax.numpy as jnp
import numpy as np

from ...graph import Graph, Node
from .polynomials import expand


def _factor(node: Node) -> Node | None:
    """The M for which the node is MᵀM or MMᵀ."""
    if node.op != "dot_general" or any(len(v.shape) != 2 for v in node.inputs):
        return None
    contracted, batch = node.params["dimension_numbers"]
    if batch[0] or len(contracted[0]) != 1:
        return None
    sides = {
        (v.inputs[0], 1 - axis) if v.op == "transpose" else (v, axis)
        for v, (axis,) in zip(node.inputs, contracted, strict=True)
    }
    return sides.pop()[0] if len(sides) == 1 and node.is_real else None


def trace(graph: Graph, node: Node) -> Node:
    (v, *offset), body = node.inputs, node.params["jaxpr"]
    m = _factor(v)
    if m is not None and node.shape == () and not offset:
        with jax.ensure_compile_time_eval():  # Only its body knows which diagonal it adds up.
            (total,) = jax.core.eval_jaxpr(body.jaxpr, body.consts, np.eye(*v.shape, dtype=v.dtype))
        if total == v.shape[0]:
            return graph.fit(graph.call(lambda m: jnp.sum(jnp.square(m)), m), node)
    return graph.inline(body, node.inputs, lines=False)[0]


def eigenvalues(graph: Graph, node: Node) -> Node | None:
    """Those of MᵀM are the squares of the singular values of M."""
    terms = expand(graph, node.inputs[0])
    if node.index != 1 or node.params["subset_by_index"] or any(len(term) != 1 for term in terms):
        return None
    products = {v.inputs[0] if v.op == "transpose" else v for (v,) in terms}
    m = _factor(products.pop()) if len(products) == 1 and sum(terms.values()) == 1 else None
    if m is None or node.shape != (min(m.shape),):
        return None
    return graph.call(lambda m: jnp.square(jnp.linalg.svd(m, compute_uv=False)[::-1]), m)
