"""The method, as pure JAX on flat arrays. It never sees the objective, a clock or a file.

Start reading at `transition.py`.
"""
