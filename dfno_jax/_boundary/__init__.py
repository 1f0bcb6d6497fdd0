"""Between the user's pytrees, options and results, and the core's flat arrays."""
