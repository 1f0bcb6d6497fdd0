"""The drivers that compose with `jit`, `vmap` and `grad`."""
