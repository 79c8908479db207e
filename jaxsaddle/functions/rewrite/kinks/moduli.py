"""The rule that reads Re(z·z̄), of which norms of complex arrays are made, as a sum of squares."""

import jax
import jax.numpy as jnp

from ...graph import Graph, Node


def real_part(graph: Graph, node: Node) -> Node | None:
    (product,), axes = node.inputs, ()
    if product.op == "reduce_sum":
        (product,), axes = product.inputs, product.params["axes"]
    if product.op not in ("mul", "dot_general"):
        return None

    def square(u: jax.Array) -> jax.Array:
        if product.op == "mul":
            return u * u
        return jax.lax.dot_general(u, u, product.params["dimension_numbers"], "highest")

    for z, other in product.inputs, product.inputs[::-1]:
        if other.op == "conj" and other.inputs[0] is z:
            return graph.call(lambda z: jnp.sum(square(z.real) + square(z.imag), axes), z)
    return None
