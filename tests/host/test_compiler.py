import jax
import jax.numpy as jnp
import jaxlib.xla_client
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dfno_jax as dfno
from dfno_jax._drivers.host import compiler
from dfno_jax._drivers.host.merging import merged


@pytest.fixture
def forget_device(monkeypatch):
    monkeypatch.setattr(compiler, "host_device", compiler.host_device.__wrapped__)


@pytest.mark.broad
def test_a_jaxlib_without_the_client_or_a_setting_still_compiles(x64, forget_device, monkeypatch):
    monkeypatch.delattr(jaxlib.xla_client, "make_cpu_client")
    monkeypatch.setattr(compiler, "_cpu_settings", lambda slots: {"xla_withdrawn_setting": True})
    (doubled,) = compiler.compile_for_host(lambda x: [2 * x], [3], 10, compiler.host_device())(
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


@pytest.mark.broad
def test_merging_changes_no_result_and_reaches_inside_loops(x64):
    def function(matrix):
        def halve(matrix):
            factor = jax.lax.linalg.cholesky(matrix)
            return jnp.tanh(factor @ factor.T).sum() / 1e3 * jnp.eye(3) + matrix / 2

        matrix = jax.lax.while_loop(lambda matrix: matrix.max() > 1, halve, matrix)
        return [jnp.cos(matrix - matrix.mean()).sum(axis=0) / matrix.std()]

    plain, joined = (
        jax.jit(each).lower(9 * np.eye(3)).compile() for each in (function, merged(function))
    )
    assert_allclose(joined(9 * np.eye(3)), plain(9 * np.eye(3)), rtol=1e-12)
    assert joined.as_text().count("xla_cpu_small_call") >= 2
