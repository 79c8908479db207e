"""Every workaround for XLA and the allocator, each with its reason."""
