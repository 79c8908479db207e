"""The training loop that the learning examples share."""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax


@eqx.filter_jit
def train(opt, lagrangian, params, data, steps, seed=0, batch_size=64):
    """Train params = (x, y) on random batches of the rows of `data`. Return them and the state."""
    arrays, rest = eqx.partition(params, eqx.is_array)
    data = jax.tree.map(jnp.asarray, data)
    batches = jax.random.randint(jax.random.key(seed), (steps, batch_size), 0, len(data[0]))

    def step(carry, rows):
        arrays, state = carry
        batch = [column[rows] for column in data]

        def value_fn(arrays):
            return lagrangian(*eqx.combine(arrays, rest), batch)

        updates, state = opt.update(jax.grad(value_fn)(arrays), state, arrays, value_fn=value_fn)
        return (optax.apply_updates(arrays, updates), state), None

    (arrays, state), _ = jax.lax.scan(step, (arrays, opt.init(arrays)), batches)
    return eqx.combine(arrays, rest), state
