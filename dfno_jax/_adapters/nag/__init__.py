"""What lies behind `dfno_jax.nag`."""
