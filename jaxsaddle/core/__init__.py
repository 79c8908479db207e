"""The loop, what it asks of a problem and of a solver, and what it returns."""
