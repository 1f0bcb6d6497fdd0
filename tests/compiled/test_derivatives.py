import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from objectives import assert_derivatives

import dfno_jax as dfno


def coupled(x, weights):
    return jnp.sum(jnp.cosh(x - weights)) + weights[0] * x[0] * x[1] / 4 + x[1] * x[2] / 3


def solution(inputs):
    """x[0] ends on its upper bound and x[2] on its lower. The last input is closed over."""
    result = dfno.solve(
        lambda x, weights: coupled(x, weights) + inputs[5] * x[1],
        jnp.zeros(3),
        (inputs[:3],),
        lower=[-5, None, inputs[3]],
        upper=[inputs[4], 5, 5],
        radius_final=1e-9,
    )
    return jnp.append(result.x, result.fun)


def test_both_modes_agree_with_finite_differences(x64):
    inputs = np.array([2.0, 0.3, -2.0, -0.5, 0.7, 0.2])
    assert assert_derivatives(solution, inputs, 1e-2)[::2].tolist() == [0.7, -0.5]


def test_second_derivatives_and_maximisation(strict):
    def best(price):  # the most of price * x - x^2 is price^2 / 4
        return dfno.solve(lambda x, price: price * x - x**2, 0.0, (price,), maximize=True).fun

    assert jax.grad(jax.grad(best))(3.0) == pytest.approx(0.5, abs=1e-3)


def test_an_infinite_slope_on_a_bound_and_integers_and_keys_among_the_arguments_do_no_harm():
    def fun(x, table, rows, key):
        bowl = table[1] * (1 + (x[1] - table[rows].sum()) ** 2)
        return jnp.sqrt(x[0]) + bowl + jax.random.uniform(key)

    def answer(table):
        args = table, jnp.array([0, 2]), jax.random.key(0)
        result = dfno.solve(fun, jnp.ones(2), args, lower=[0, -1])
        return jnp.append(result.x[1], result.fun)

    slopes = jax.jacrev(answer)(jnp.ones(3))
    assert_allclose(slopes[0], [1, 0, 1], atol=5e-3)
    assert slopes[1, 1] == pytest.approx(1, abs=1e-4)


def test_the_value_needs_no_derivative_in_x():
    box = dfno.black_box(lambda x: (x - 1) ** 2)

    def outputs(weight):
        result = dfno.solve(lambda x, weight: weight * (3 + box(x)), 0.0, (weight,))
        return result.fun, result.x

    _, linear = jax.linearize(outputs, 2.0)
    assert jax.grad(lambda weight: linear(weight)[0])(1.0) == pytest.approx(3, abs=1e-4)
    assert jnp.isnan(linear(1.0)[1])
