import contextlib
import gc

import jax
import jaxlib.xla_client
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import dfno_jax as dfno
from dfno_jax._drivers.host.compiling import compiler


@pytest.fixture
def forget_device(monkeypatch):
    monkeypatch.setattr(compiler, "host_device", compiler.host_device.__wrapped__)


@pytest.mark.broad
def test_a_jaxlib_without_the_client_or_a_setting_still_compiles(x64, forget_device, monkeypatch):
    monkeypatch.delattr(jaxlib.xla_client, "make_cpu_client")
    monkeypatch.setattr(compiler, "_cpu_settings", lambda slots: {"xla_withdrawn_setting": True})
    doubled = compiler.compile_for_host(lambda x: 2 * x, [3], 10, compiler.host_device())(
        np.arange(3.0)
    )
    assert_array_equal(doubled, [0, 2, 4])
    assert doubled.device == jax.devices()[0]


@pytest.mark.broad
def test_the_steps_client_stays_out_of_the_users_way():
    devices, placed = jax.devices(), set()

    def fun(x):
        value = jax.numpy.sum(jax.numpy.asarray(x - 1) ** 2)
        placed.add(value.device)
        return value

    with jax.default_device(devices[1]):
        assert dfno.minimize(fun, [0, 0]).success
    assert (placed, jax.devices()) == ({devices[1]}, devices)


@pytest.mark.parametrize("enabled", [True, False])
@pytest.mark.parametrize("fails", [True, False])
def test_garbage_collection_pauses_only_while_tracing(x64, enabled, fails):
    seen = []

    def function(x):
        seen.append(gc.isenabled())
        return 1 / 0 if fails else x

    try:
        gc.enable() if enabled else gc.disable()
        with pytest.raises(ZeroDivisionError) if fails else contextlib.nullcontext():
            compiler.compile_for_host(function, [3], 10, compiler.host_device())
        assert (seen, gc.isenabled()) == ([False], enabled)
    finally:
        gc.enable()


def test_the_users_own_flag_stands(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "")
    ours = compiler._cpu_settings(100)
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=3")
    assert ours.keys() - compiler._cpu_settings(100).keys() == {"xla_backend_optimization_level"}
