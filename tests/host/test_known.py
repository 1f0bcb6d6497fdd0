import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from objectives import Recorded, rosenbrock, sphere, with_noise

import dfno_jax as dfno

X0 = -np.ones(4)


@pytest.fixture(scope="module")
def whole():
    return dfno.minimize(rosenbrock, X0)


@pytest.mark.parametrize("k", [1, 3, 40, 100])
def test_the_first_evaluations_of_a_run_are_all_saved_in_any_order(whole, k):
    order = np.random.default_rng(0).permutation(k)
    fun = Recorded(rosenbrock)
    result = dfno.minimize(fun, X0, known=(whole.history.x[order], whole.history.fun[order]))
    assert_array_equal(fun.points, whole.history.x[k:])
    assert result.nfev == whole.nfev - k == len(result.history.fun)


def test_a_whole_run_needs_no_more_calls(whole):
    result = dfno.minimize(rosenbrock, X0, known=whole.history)
    assert (result.nfev, result.fun, result.status) == (0, whole.fun, whole.status)


@pytest.mark.parametrize("k", [60, 100])
def test_evaluations_from_a_different_run_save_most_of_theirs(whole, k):
    known = whole.history.x[:k], whole.history.fun[:k]
    calls = []
    for radius in (0.11, 0.12, 0.13, 0.14, 0.15):
        result = dfno.minimize(rosenbrock, X0, known=known, radius_init=radius)
        assert_allclose(result.x, 1, atol=1e-5)
        assert not {x.tobytes() for x in result.history.x} & {x.tobytes() for x in known[0]}
        calls.append(result.nfev)
    assert np.median(calls) < whole.nfev - k / 2


def test_duplicates_failures_and_points_outside_the_box():
    points = [[0.4, 0.4], [0.4, 0.4], [0.1, 0.0], [5.0, 5.0], [np.nan, 0.0], [0.9, 0.1]]
    values = [0.02, 0.02, np.nan, -100, -100, None]
    fun = Recorded(sphere(0.5))
    result = dfno.minimize(fun, [0, 0], lower=0, upper=1, known=(points, values))
    assert_allclose(result.x, 0.5, atol=1e-6)
    assert fun.points[0].tolist() == [0, 0]
    assert np.abs(fun.points[1] - 0.4).max() < 0.2
    assert not any(point.tolist() in points for point in fun.points)


def test_known_points_are_not_counted_and_can_be_the_answer():
    result = dfno.minimize(sphere(1), [0, 0], known=([[1, 1]], [0]), max_evals=2)
    assert (result.nfev, result.x.tolist()) == (2, [1, 1])


def test_a_history_of_pytrees_and_an_empty_one():
    def fun(p):
        return (p["a"] - 1) ** 4 + (p["b"] - 2) ** 2

    x0 = {"a": 0.0, "b": 0.0}
    whole, part = (dfno.minimize(fun, x0, max_evals=budget, known=([], [])) for budget in (20, 8))
    assert dfno.minimize(fun, x0, known=part.history, max_evals=12).fun == whole.fun


def test_a_noisy_warm_start():
    fun = with_noise(sphere(1), 0.01)
    points = np.random.default_rng(1).uniform(0, 2, (30, 2))
    result = dfno.minimize(
        fun, [0, 0], noisy=True, known=(points, [fun(x) for x in points]), max_evals=10
    )
    assert_allclose(result.x, 1, atol=0.1)
