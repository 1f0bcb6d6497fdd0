"""XLA settings for a program of many small operations, called once per evaluation."""

from collections.abc import Callable
from typing import Any

import jax

# None of these changes the mathematics. The first two halve the time to compile; the others
# keep XLA from splitting small operations up and handing them between threads.
_CPU_SETTINGS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": "tree_reduction_rewriter,cpu-parallel-task-assigner",
}


def compile_for_host(
    function: Callable[..., Any], *shapes: jax.ShapeDtypeStruct
) -> Callable[..., Any]:
    """Compile with those of the settings that this version of XLA knows."""
    lowered = jax.jit(function).lower(*shapes)
    settings = dict(_CPU_SETTINGS) if jax.default_backend() == "cpu" else {}
    while True:
        try:
            return lowered.compile(settings)
        except jax.errors.JaxRuntimeError as error:
            unknown = [name for name in settings if name in str(error)]
            if not unknown:
                raise
            del settings[unknown[0]]
