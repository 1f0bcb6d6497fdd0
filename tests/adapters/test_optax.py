import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dfno_jax as dfno


def loss(params):
    return jnp.sum((params["w"] - jnp.array([-3.0, 0.3])) ** 2) + (params["b"][0] - 9) ** 2


def train(solver, params, disturb=lambda params: params, steps=120):
    def update(carry, _):
        params, state = carry
        updates, state = solver.update(None, state, params, value=loss(params))
        params = optax.apply_updates(params, updates)
        return (disturb(params), state), params

    return jax.lax.scan(update, (params, solver.init(params)), length=steps)


@pytest.mark.broad
def test_it_stays_in_the_box_and_settles_on_the_best_point():
    solver = dfno.as_optax(lower=1e-8, upper={"w": 7.0, "b": 0.7})
    assert isinstance(solver, optax.GradientTransformationExtraArgs)
    (params, state), path = train(
        solver, {"w": jnp.array([5.3, 6.1]), "b": [jnp.float32(-4.0) + 4.1]}
    )
    assert jnp.all(path["w"] >= 1e-8)
    assert jnp.all(path["b"][0] <= 0.7)
    assert state.done
    jax.tree.map(assert_array_equal, params, state.result.x)
    assert_allclose(params["w"], [0, 0.3], atol=0.01)


def test_the_params_that_it_gets_are_the_point_evaluated():
    def round_off(params):
        return jax.tree.map(lambda leaf: jnp.round(leaf * 64) / 64, params)

    (_, state), _ = train(dfno.as_optax(), {"w": jnp.zeros(2), "b": [0.0]}, round_off)
    jax.tree.map(assert_array_equal, state.result.x, round_off(state.result.x))
    assert state.result.fun == pytest.approx(loss(state.result.x))
    assert state.result.fun < 0.01


def test_params_outside_the_box_are_led_in_and_never_the_answer():
    solver, params = dfno.as_optax(upper=1.0), jnp.array([5.0])
    with pytest.warns(UserWarning, match="outside the bounds"):
        state = solver.init(params)
    updates, state = solver.update(None, state, params, value=-100.0)
    assert (optax.apply_updates(params, updates), state.result.nfev) == (1, 0)


def test_misuse_is_named():
    with pytest.raises(TypeError, match="max_evals"):
        dfno.as_optax(max_eval=3)
    with pytest.raises(TypeError, match="float32"):
        dfno.as_optax().init(np.zeros(2, np.float16))
    with pytest.raises(ValueError, match="value=loss"):
        dfno.as_optax().update(None, None, jnp.zeros(2))


def test_importing_the_package_imports_nothing_optional():
    code = (
        "import sys, dfno_jax; sys.exit(bool({'optax', 'matplotlib', 'tqdm'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_flax_updates_a_model_and_serialises_the_state():
    nnx = pytest.importorskip("flax.nnx")
    from flax import serialization

    model, inputs = nnx.Linear(1, 1, rngs=nnx.Rngs(0)), jnp.array([[0.0], [1.0], [2.0]])
    optimizer = nnx.Optimizer(model, dfno.as_optax(), wrt=nnx.Param)
    for _ in range(60):
        value = jnp.mean((model(inputs) - (2 * inputs + 1)) ** 2)
        optimizer.update(model, nnx.state(model, nnx.Param), value=value)
    assert_allclose(model(inputs), 2 * inputs + 1, atol=1e-3)

    fresh = dfno.as_optax().init(jnp.zeros(2))
    state = jax.tree.map(lambda leaf: ~leaf if leaf.dtype == bool else leaf + 1, fresh)
    restored = serialization.from_bytes(fresh, serialization.to_bytes(state))
    jax.tree.map(assert_array_equal, restored, state)
