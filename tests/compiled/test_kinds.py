"""A cost, logarithms, a likelihood and nonlinear constraints, inside `jit`, `vmap` and `grad`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from curves import GUESS, SEEN, TIMES, by_curve_fit, decay
from numpy.testing import assert_allclose
from objectives import assert_derivatives

import dfno_jax as dfno
from dfno_jax import Status

ANSWER, ERRORS = by_curve_fit(
    decay, TIMES, SEEN, GUESS, sigma=np.full(40, 0.05), absolute_sigma=True
)


def simulate(p):
    return {"curve": p[0] * jnp.exp(-p[1] * TIMES) + p[2]}


def test_a_batch_of_likelihoods_in_float32_and_their_derivatives():
    def fit(unit):
        def cost(outputs, p):
            return jnp.sum((outputs["curve"] / unit - SEEN) ** 2) / 0.05**2 / 2

        result = dfno.solve(simulate, jnp.array(GUESS), cost=cost, log=True, likelihood=True)
        return result.x, result

    units = jnp.array([1.0, 3.0])
    slopes, result = jax.jit(jax.vmap(jax.jacfwd(fit, has_aux=True)))(units)
    sizes = np.array([[1, 1, 1], [3, 1, 3]])
    assert result.success.all()
    assert result.outputs["curve"].shape == (2, 40)
    assert_allclose(result.x / sizes, [ANSWER] * 2, rtol=2e-3)
    assert_allclose(result.std_error / sizes, [ERRORS] * 2, rtol=0.05)
    assert_allclose(slopes, [ANSWER * [1, 0, 1]] * 2, atol=0.01)


def test_a_state_takes_its_shapes_from_the_first_outputs():
    state = dfno.init(
        jnp.array(GUESS), cost=lambda outputs, p: jnp.sum((outputs["curve"] - SEEN) ** 2)
    )
    told = dfno.tell(state, simulate(dfno.ask(state)))
    state = dfno.step(state, simulate)
    assert jax.tree.structure(state) == jax.tree.structure(told)
    while not state.done:
        state = dfno.step(state, simulate)
    assert_allclose(state.result.x, ANSWER, rtol=2e-3)


def test_masked_residuals_step_by_step(x64):
    state, gaps = dfno.init(np.array(GUESS), num_residuals=40), np.arange(40) % 4 == 0
    while not state.done:
        state = dfno.tell(
            state, np.ma.masked_array(decay(np.asarray(dfno.ask(state))) - SEEN, gaps)
        )
    assert_allclose(
        state.result.std_error, by_curve_fit(decay, TIMES[~gaps], SEEN[~gaps], GUESS)[1], rtol=2e-3
    )


def design(inputs):
    tilt, size, bend, level = inputs
    limits = dfno.Nonlinear(
        lambda value, x: jnp.stack([x @ x, x[2] - bend * x[0] ** 2, value]),
        jnp.stack([-jnp.inf, level, -99]),
        jnp.stack([size, level, 99]),
    )
    return dfno.solve(lambda x: x[0] + tilt * x[1] + x[2], jnp.ones(3), constraints=limits)


def test_derivatives_on_active_constraints_agree_with_differences(x64):
    def answer(inputs):
        result = design(inputs)
        return jnp.append(result.x, result.fun)

    assert_derivatives(answer, np.array([2.0, 3.0, 0.4, 0.2]), 1e-2)


def test_a_batch_of_designs_in_float32():
    inputs = jnp.array([[2, 3, 0, 1], [2, 3, 0, 4], [2, np.nan, 0, 1]])
    result = jax.jit(jax.vmap(design))(inputs)
    assert result.status.tolist() == [Status.CONVERGED, Status.INFEASIBLE, Status.INVALID_INPUT]
    assert_allclose(result.x[0], [-(0.4**0.5), -(1.6**0.5), 1], atol=5e-3)
    assert result.constraints[0, 0] <= 3
    assert "constraint" in result.message[1]


def test_untraceable_functions_get_advice():
    with pytest.raises(TypeError, match="cannot trace a nonlinear constraint"):
        dfno.init(jnp.ones(2), constraints={"type": "eq", "fun": lambda x: float(x[0])})
