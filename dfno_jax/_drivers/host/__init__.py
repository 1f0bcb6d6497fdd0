"""The drivers for any Python function: `minimize`, on top of `Optimizer`."""
