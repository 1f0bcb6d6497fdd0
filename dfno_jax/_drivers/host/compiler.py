"""XLA settings for a program of many small operations, called once per evaluation."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

# These halve the time to compile, at no cost per step.
_QUICK: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
}
# These keep XLA from splitting small operations up and handing them between threads.
_UNSPLIT: dict[str, Any] = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": "tree_reduction_rewriter,cpu-parallel-task-assigner",
}


def compile_for_host(
    function: Callable[..., Any], sizes: Sequence[int], *, small: bool
) -> Callable[..., Any]:
    """Compile for float64 vectors of these sizes, with the settings that this XLA knows."""
    lowered = jax.jit(function).lower(
        *(jax.ShapeDtypeStruct((size,), np.float64) for size in sizes)
    )
    settings = _QUICK | (_UNSPLIT if small else {}) if jax.default_backend() == "cpu" else {}
    while True:
        try:
            return lowered.compile(settings)
        except jax.errors.JaxRuntimeError as error:
            unknown = [name for name in settings if name in str(error)]
            if not unknown:
                raise
            del settings[unknown[0]]
