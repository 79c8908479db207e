"""Drivers cross Braess's network by the quickest route: Wardrop's equilibrium.

Traffic on the bridge also delays the road that it joins, but not the other way round, so the
equilibrium minimises no function.
"""

import jax
import numpy as np

import jaxsaddle as js

# The roads are start-north, north-end, start-south, south-end and the bridge north-south.
ROUTES = np.array([[1, 1, 0, 0, 0], [0, 0, 1, 1, 0], [1, 0, 0, 1, 1]]).T
EMPTY = np.array([0.0, 50, 50, 0, 10])  # the minutes on each road without traffic
DELAYS = np.diag([10.0, 1, 1, 10, 1])  # and for each unit of it
DELAYS[3, 4] = 3


def minutes(flows):
    return ROUTES.T @ (EMPTY + DELAYS @ ROUTES @ flows)


def travel_time(demand):
    sol = js.solve_monotone(minutes, np.zeros(3), js.sets.Simplex(demand))
    return minutes(sol.x) @ sol.x / demand, sol


if __name__ == "__main__":
    (time, sol), slope = jax.value_and_grad(travel_time, has_aux=True)(4.0)
    print("Flows on the routes:", sol.x.round(3))
    print(f"Each takes {time:.2f} minutes, and {slope:.2f} more for each further unit of demand.")
