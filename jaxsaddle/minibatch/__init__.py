"""The perturbation step for a Lagrangian that changes with each minibatch."""
