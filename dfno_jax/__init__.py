"""Derivative-free minimisation within bounds, in JAX.

`minimize` takes any Python function, `Optimizer` lets you run the evaluations, and `init`,
`ask`, `tell`, `step` and `solve` are pure functions for `jit`, `vmap` and `grad`.
"""

from dfno_jax._adapters.optax import as_optax
from dfno_jax._adapters.scipy import scipy_method
from dfno_jax._boundary.options import Options
from dfno_jax._boundary.result import Result
from dfno_jax._core.status import Status
from dfno_jax._drivers.compiled.objective import black_box
from dfno_jax._drivers.compiled.solve import solve, step
from dfno_jax._drivers.compiled.stepwise import State, ask, ask_batch, init, tell, tell_batch
from dfno_jax._drivers.host.minimize import minimize
from dfno_jax._drivers.host.optimizer import Optimizer

__version__ = "0.1.0"

__all__ = [
    "Optimizer",
    "Options",
    "Result",
    "State",
    "Status",
    "as_optax",
    "ask",
    "ask_batch",
    "black_box",
    "init",
    "minimize",
    "scipy_method",
    "solve",
    "step",
    "tell",
    "tell_batch",
]
