"""XLA settings for a program of many small operations, called once per evaluation."""

import contextlib
import functools
import gc
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

TINY, SMALL, LARGE = 40, 150, 500  # stored points, which set the size of the largest matrix


@functools.cache
def host_device() -> Any:
    """Where the host drivers' steps run, unless the user says: a CPU, as they are small.

    JAX hands each call on a CPU to another thread. The loop waits for it anyway, and the handover
    takes as long as a small step. JAX's switch for that is global, and is read only at start-up,
    so the steps get a client of their own.
    """
    try:
        from jaxlib.xla_client import make_cpu_client

        client: Any = make_cpu_client(asynchronous=False)
    except (ImportError, TypeError):  # jaxlib does not promise this function
        return jax.local_devices(backend="cpu")[0]
    return client.devices()[0]


def needs_shield() -> bool:
    """Whether any of the user's settings would disturb a compiled step. Asking is quicker than
    changing them."""
    config: Any = jax.config
    guards = config.jax_transfer_guard_host_to_device, config.jax_transfer_guard_device_to_host
    mesh = jax.sharding.get_abstract_mesh().axis_names
    return bool(
        config.jax_debug_nans
        or config.jax_debug_infs
        or config.jax_disable_jit
        or mesh
        or any(guards)
    )


@contextlib.contextmanager
def shielded() -> Iterator[None]:
    """Our own settings of JAX, whatever the user's are. A step works with NaN and infinity."""
    with (
        jax.enable_x64(True),
        jax.disable_jit(False),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.transfer_guard("allow"),
        jax.set_mesh(None)
        if jax.sharding.get_abstract_mesh().axis_names
        else contextlib.nullcontext(),
    ):
        yield


@contextlib.contextmanager
def on_host_device() -> Iterator[None]:
    """Shielded, and with NumPy's arrays going to the steps' CPU."""
    with shielded(), jax.default_device(host_device()):
        yield


def _cpu_settings(slots: int) -> dict[str, Any]:
    # These halve the time to compile. A tiny step is all dispatch, and gains little from LLVM.
    settings: dict[str, Any] = {"xla_backend_optimization_level": 0 if slots < TINY else 1}
    if jax.__version_info__ < (0, 12):  # withdrawn since, and a refused compile takes a while
        settings["xla_cpu_use_fusion_emitters"] = False
    if slots < SMALL:  # a library's kernels take longer to start than to run
        settings["xla_cpu_experimental_ynn_fusion_type"] = ""
    if slots < LARGE:  # these keep each operation whole, and on one thread
        settings["xla_cpu_multi_thread_eigen"] = False
        settings["xla_cpu_scheduler_type"] = "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"
        settings["xla_disable_hlo_passes"] = "tree_reduction_rewriter,cpu-parallel-task-assigner"
    given = os.environ.get("XLA_FLAGS", "")  # the user's own choice stands
    return {name: value for name, value in settings.items() if f"--{name}=" not in given}


@contextlib.contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Tracing makes many objects that all stay in use, and the collector would walk them often."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def compile_for_host(
    function: Callable[..., Any], sizes: Sequence[int], slots: int, device: Any
) -> Callable[..., Any]:
    """Compile for float64 vectors of these sizes, with the settings that this XLA knows."""
    sharding = jax.device_put(np.zeros(1), device).sharding
    shapes = [jax.ShapeDtypeStruct((size,), np.float64, sharding=sharding) for size in sizes]
    with _without_garbage_collection():
        lowered = jax.jit(function).lower(*shapes)
    settings = _cpu_settings(slots) if device.platform == "cpu" else {}
    while True:
        try:
            return lowered.compile(settings)
        except jax.errors.JaxRuntimeError as error:
            unknown = [name for name in settings if name in str(error)]
            if not unknown:
                raise
            del settings[unknown[0]]
