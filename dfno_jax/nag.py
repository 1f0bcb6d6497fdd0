"""The calls of NAG's `e04jdc`, `e04jec`, `e04ffc` and `e04fgc`, under the names of `naginterfaces`.

This project is not affiliated with NAG. The solver behind these calls is that of `dfno_jax`.
"""

from dfno_jax._adapters.nag.errors import (
    NagAlgorithmicMajorWarning,
    NagAlgorithmicWarning,
    NagCallbackTerminateWarning,
    NagValueError,
    UserCallbackTerminate,
)
from dfno_jax._adapters.nag.files import FileObjManager
from dfno_jax._adapters.nag.handle import (
    handle_free,
    handle_init,
    handle_opt_get,
    handle_opt_set,
    handle_opt_set_file,
    handle_set_linobj,
    handle_set_nlnls,
    handle_set_nlnobj,
    handle_set_quadobj,
    handle_set_simplebounds,
)
from dfno_jax._adapters.nag.solvers import (
    handle_solve_dfls,
    handle_solve_dfls_rcomm,
    handle_solve_dfno,
    handle_solve_dfno_rcomm,
)

__all__ = [
    "FileObjManager",
    "NagAlgorithmicMajorWarning",
    "NagAlgorithmicWarning",
    "NagCallbackTerminateWarning",
    "NagValueError",
    "UserCallbackTerminate",
    "handle_free",
    "handle_init",
    "handle_opt_get",
    "handle_opt_set",
    "handle_opt_set_file",
    "handle_set_linobj",
    "handle_set_nlnls",
    "handle_set_nlnobj",
    "handle_set_quadobj",
    "handle_set_simplebounds",
    "handle_solve_dfls",
    "handle_solve_dfls_rcomm",
    "handle_solve_dfno",
    "handle_solve_dfno_rcomm",
]
