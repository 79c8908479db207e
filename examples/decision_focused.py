"""Learn the costs of roads for the routes that they lead to, not for their accuracy.

Each day we see some features, predict what each road of a grid will cost, and take the shortest
path under that prediction. The true costs are not linear in the features, so a linear model must
err somewhere. Least squares spreads its errors evenly; training through the program puts them
where they change no route.

The answer of an LP jumps from vertex to vertex, so its derivative by the costs is zero. Training
goes through the QP that a small ridge makes of it, and the test uses the LP itself.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxsaddle as js

SIDE, FEATURES, DAYS, BATCH = 4, 5, 1000, 32
RIDGE = 0.5


def grid():
    """The incidence matrix of a grid of roads that lead east and south, and a trip across it."""
    nodes = np.arange(SIDE**2).reshape(SIDE, SIDE)
    tails = np.r_[nodes[:, :-1].ravel(), nodes[:-1].ravel()]
    heads = np.r_[nodes[:, 1:].ravel(), nodes[1:].ravel()]
    at = np.eye(SIDE**2)
    return at[:, tails] - at[:, heads], at[0] - at[-1]


def days(rng, influence):
    features = rng.standard_normal((DAYS, FEATURES))
    costs = 0.2 + (1 + features @ influence / (3 * FEATURES**0.5)) ** 8 / 3
    return jnp.asarray(features), jnp.asarray(costs * rng.uniform(0.9, 1.1, costs.shape))


def main(steps=600):
    """Return the regret on new days after least squares, and after training through the QP."""
    rng = np.random.default_rng(0)
    incidence, trip = grid()
    roads = incidence.shape[1]
    influence = rng.integers(0, 2, (FEATURES, roads))
    (features, costs), (new_features, new_costs) = days(rng, influence), days(rng, influence)

    zero = np.zeros(roads)
    route = eqx.filter_jit(jax.vmap(js.ProgramLayer(js.LinearProgram(zero, incidence, trip, trip))))
    soft_route = js.ProgramLayer(
        js.QuadraticProgram(RIDGE * np.eye(roads), zero, incidence, trip, trip)
    )
    least = jnp.sum(new_costs * route(new_costs))

    def regret(model):
        """How much more than the best routes the model's routes cost."""
        return float(jnp.sum(new_costs * route(jax.vmap(model)(new_features))) / least - 1)

    fit = np.linalg.lstsq(np.c_[features, np.ones(DAYS)], costs)[0]
    model = eqx.nn.Linear(FEATURES, roads, key=jax.random.key(0))
    model = eqx.tree_at(
        lambda m: (m.weight, m.bias), model, (jnp.array(fit[:-1].T), jnp.array(fit[-1]))
    )
    before = regret(model)
    print(f"least squares: regret {before:.1%}")

    def spent(model, chosen):
        solutions = jax.vmap(lambda day: soft_route.solve(model(day)))(features[chosen])
        paid = jnp.sum(costs[chosen] * solutions.x, axis=1)
        return jnp.mean(paid, where=solutions.success)

    optimizer = optax.adam(0.02)

    @eqx.filter_jit
    def train(model, state, chosen):
        updates, state = optimizer.update(eqx.filter_grad(spent)(model, chosen), state)
        return eqx.apply_updates(model, updates), state

    state, after = optimizer.init(model), before
    for step in range(1, steps + 1):
        model, state = train(model, state, rng.choice(DAYS, BATCH, replace=False))
        if step % 100 == 0 or step == steps:
            after = regret(model)
            print(f"step {step:3}: regret {after:.1%}")
    return before, after


if __name__ == "__main__":
    main()
