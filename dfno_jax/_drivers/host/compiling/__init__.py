"""The core as compiled programs, for being called from a Python loop."""
