"""Checkpoints, as `docs/checkpoints.md` specifies them: the problem and its evaluations."""
