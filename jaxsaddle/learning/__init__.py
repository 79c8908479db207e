"""The optimisers for minibatches, and constraints to train under."""
