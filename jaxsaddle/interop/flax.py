"""A `TrainState` for optimisers that take more than gradients. Importing this needs Flax."""

from typing import Any

import optax
from flax.training import train_state
from jaxtyping import PyTree

_FOR_THE_OPTIMISER = "value", "value_fn", "all_params"


class TrainState(train_state.TrainState):
    """Flax's `TrainState`, whose `apply_gradients` also takes `value`, `value_fn` and `all_params`.

    Flax's own passes nothing but gradients on. That serves `minimax`, but not `optimizer`.

    >>> import jaxsaddle as js
    >>> tx = js.minimax(optax.polyak_sgd())  # It needs the value of L.
    >>> state = TrainState.create(apply_fn=None, params=(3.0, None), tx=tx)
    >>> float(state.apply_gradients(grads=(6.0, None), value=9.0).params[0])
    1.5
    """

    def apply_gradients(self, *, grads: PyTree, **kwargs: Any) -> "TrainState":
        """The state after one update. Other keywords replace fields, as in Flax."""
        extra = {name: kwargs.pop(name) for name in _FOR_THE_OPTIMISER if name in kwargs}
        update = optax.with_extra_args_support(self.tx).update
        bound = optax.GradientTransformation(self.tx.init, lambda *args: update(*args, **extra))
        step = train_state.TrainState.apply_gradients
        return step(self.replace(tx=bound), grads=grads, **kwargs).replace(
            tx=kwargs.get("tx", self.tx)
        )
