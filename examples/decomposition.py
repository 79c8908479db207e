"""Decomposition: a proximal step that splits into independent blocks.

Forty plants choose their outputs over 24 hours, and together they must meet the demand:

    minimise Σ cost(plant i, x_i)   subject to   Σ x_i = demand,  0 ≤ x_i ≤ capacity.

With a price y for each hour the Lagrangian is a sum over the plants, so the proximal point ξ is
forty small problems that share nothing but the prices. `vmap` solves them side by side.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxsaddle as js

jax.config.update("jax_enable_x64", True)

PLANTS, HOURS = 40, 24
rng = np.random.default_rng(0)
plants = {
    "fuel": rng.uniform(1, 3, PLANTS),
    "wear": rng.uniform(0.5, 2, PLANTS),
    "ramping": rng.uniform(0, 2, PLANTS),
}
demand = PLANTS * (0.5 - 0.3 * np.cos(2 * np.pi * np.arange(HOURS) / HOURS))
capacity = js.sets.Box(0, 1)


def cost(plant, output):
    running = plant["fuel"] * output + plant["wear"] * output**2 / 2
    return running.sum() + plant["ramping"] * jnp.sum(jnp.diff(output) ** 2) / 2


def lagrangian(x, y):
    return jax.vmap(cost)(plants, x).sum() + y @ (demand - x.sum(0))


def plan(plant, output, prices, rho):
    """One plant's best plan at these prices, held near its present one.

    Any solver would do here, and it need not be exact: every feasible plan gives a valid cut.
    """
    slope = jax.grad(lambda u: cost(plant, u) - prices @ u + rho * jnp.sum((u - output) ** 2) / 2)
    step = 1 / (plant["wear"] + 4 * plant["ramping"] + rho)
    return jax.lax.fori_loop(0, 20, lambda _, u: capacity.project(u - step * slope(u)), output)


def all_plans(x, y, rho):
    return jax.vmap(plan, (0, 0, None, None))(plants, x, y, rho)


def new_prices(x, y, rho):
    return y + (demand - x.sum(0)) / rho


def main():
    solver = js.Classic(js.Proximal(prox_x=all_plans, prox_y=new_prices))
    sol = js.solve(lagrangian, np.zeros((PLANTS, HOURS)), np.zeros(HOURS), capacity, solver=solver)
    print(f"{sol.status} after {sol.steps} steps, at a cost of {sol.value:.4f}")
    print(f"largest shortfall {abs(demand - sol.x.sum(0)).max():.1e}")
    print(f"prices from {sol.y.min():.3f} to {sol.y.max():.3f}")
    return sol


if __name__ == "__main__":
    main()
