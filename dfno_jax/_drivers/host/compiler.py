"""XLA settings for a program of many small operations, called once per evaluation."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

TINY, SMALL = 40, 150  # stored points, which set the size of the largest matrix


def _cpu_settings(slots: int) -> dict[str, Any]:
    # These halve the time to compile. A tiny step is all dispatch, and gains little from LLVM.
    settings: dict[str, Any] = {
        "xla_cpu_use_fusion_emitters": False,
        "xla_backend_optimization_level": 0 if slots < TINY else 1,
    }
    if slots < SMALL:  # these keep small operations whole, and on one thread
        settings["xla_cpu_experimental_ynn_fusion_type"] = ""
        settings["xla_cpu_scheduler_type"] = "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"
        settings["xla_disable_hlo_passes"] = "tree_reduction_rewriter,cpu-parallel-task-assigner"
    return settings


def compile_for_host(
    function: Callable[..., Any], sizes: Sequence[int], slots: int
) -> Callable[..., Any]:
    """Compile for float64 vectors of these sizes, with the settings that this XLA knows."""
    lowered = jax.jit(function).lower(
        *(jax.ShapeDtypeStruct((size,), np.float64) for size in sizes)
    )
    settings = _cpu_settings(slots) if jax.default_backend() == "cpu" else {}
    while True:
        try:
            return lowered.compile(settings)
        except jax.errors.JaxRuntimeError as error:
            unknown = [name for name in settings if name in str(error)]
            if not unknown:
                raise
            del settings[unknown[0]]
