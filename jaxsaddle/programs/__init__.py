"""Linear and quadratic programs, as problems of the shared loop."""
