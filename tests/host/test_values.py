from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose
from objectives import Recorded, hashed, rosenbrock, sphere, with_noise

import dfno_jax as dfno
from dfno_jax import Status


@pytest.mark.parametrize("failure", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("x0", [(0.5, 0.5), (0.6, 0.6), (3, 3)])
def test_failures_among_the_first_points_and_at_the_start(failure, x0):
    fun = Recorded(lambda x: failure if x.sum() > 1.05 else sphere([0.2, 0.6])(x))
    result = dfno.minimize(fun, x0, radius_init=0.2)
    assert_allclose(result.x, [0.2, 0.6], atol=1e-5)
    assert (result.status, result.nfev) == (Status.CONVERGED, len(fun))
    assert len(np.unique(fun.points, axis=0)) == len(fun)


@pytest.mark.parametrize("budget", [50, 10**6])
def test_failing_everywhere_is_no_success(budget):
    result = dfno.minimize(lambda x: np.nan, [1, 2], max_evals=budget)
    assert (result.status, result.success) == (Status.FAILED_START, False)
    assert 50 <= result.nfev < 200
    assert np.isnan(result.fun)


@pytest.mark.exact_start
def test_one_working_point_is_a_failed_rescue():
    result = dfno.minimize(lambda x: 3.0 if x.tolist() == [1, 2] else np.nan, [1, 2])
    assert (result.status, result.fun) == (Status.RESCUE_FAILED, 3)


@pytest.mark.parametrize("n", [2, 4])
def test_the_run_slides_along_the_edge_of_a_failing_region(n):
    normal = np.arange(1.0, n + 1)
    result = dfno.minimize(
        lambda x: np.nan if normal @ x > 1 else sphere(1)(x), -np.ones(n), max_evals=1000
    )
    assert result.fun == pytest.approx((normal.sum() - 1) ** 2 / (normal @ normal), rel=1e-3)
    assert not result.success


def with_scattered_penalties(fun, share, penalty=1e30):
    return lambda x: penalty if hashed(x) < share else fun(x)


GUESSES = [2, -1, 0.5] * np.random.default_rng(0).uniform(0.7, 1.4, (12, 3))


@pytest.mark.parametrize("penalty", [1e30, np.finfo(float).max])
def test_scattered_penalties_are_neither_noise_nor_a_rounding(penalty):
    fun = with_scattered_penalties(sphere(0.3), 0.4, penalty)
    results = [dfno.minimize(fun, x0) for x0 in GUESSES]
    assert sum("proved noisy" in result.message for result in results) <= 2
    assert all(result.fun_error < 1 for result in results)
    assert sum(sphere(0.3)(result.x) < 1e-6 for result in results) >= 10


def test_a_run_that_turns_noisy_leaves_its_penalties_behind():
    for seed, x0 in enumerate(GUESSES):
        fun = with_scattered_penalties(with_noise(sphere(0.3), 0.05, seed), 0.2)
        assert dfno.minimize(fun, x0).noise < 1


@pytest.mark.parametrize("penalty", [1e10, 1e30, np.finfo(float).max])
@pytest.mark.parametrize("x0", [(0, 0), (0, 0.1), (-1.2, 1)])
def test_a_huge_penalty_does_not_wreck_the_model(penalty, x0):
    result = dfno.minimize(lambda x: penalty if x[1] > x[0] + 0.05 else rosenbrock(x), x0)
    assert_allclose(result.x, 1, atol=1e-4)


@pytest.mark.parametrize("x0", [(0, 0), (0, 0.1)])
def test_nor_does_a_modest_one(x0):
    result = dfno.minimize(lambda x: 1e6 if x[1] > x[0] + 0.05 else rosenbrock(x), x0)
    assert_allclose(result.x, 1, atol=1e-4)


def test_scattered_failures_only_slow_the_run():
    clean, calls = Recorded(rosenbrock), []
    dfno.minimize(clean, np.zeros(4))
    for salt in range(5):
        flaky = Recorded(lambda x, salt=salt: np.nan if hashed(x + salt) < 0.2 else rosenbrock(x))
        assert dfno.minimize(flaky, np.zeros(4), max_evals=1000).status == Status.CONVERGED
        calls.append(flaky.calls_to_reach(1e-6))
    assert np.median(calls) <= 2.5 * clean.calls_to_reach(1e-6)


def test_scattered_failures_are_seldom_taken_for_an_edge():
    def run(salt):
        def flaky(x):
            return np.nan if hashed(np.append(x, salt)) < 0.2 else rosenbrock(x)

        return dfno.minimize(flaky, np.zeros(4), max_evals=1000)

    assert sum(run(salt).success for salt in range(40)) >= 39


def test_only_exceptions_named_in_catch_are_failures():
    def fun(x):
        if x[0] > 1.05:
            raise ZeroDivisionError
        return sphere([0.5, 0])(x)

    result = dfno.minimize(fun, [1, 1], catch=ArithmeticError)
    assert_allclose(result.x, [0.5, 0], atol=1e-6)
    assert np.isnan(result.history.fun[1])
    with pytest.raises(ZeroDivisionError):
        dfno.minimize(fun, [1, 1], catch=(KeyError, OSError))


@pytest.mark.parametrize(
    ("fun", "box", "least", "most_calls"),
    [
        (lambda x: 7, {}, 7, 30),
        (lambda x: 0, {}, 0, 30),
        (lambda x: x[0] - x[1], {"lower": 0, "upper": 1}, -1, 20),
        (lambda x: (x[0] + x[1]) ** 2, {}, 0, 60),
    ],
)
def test_flat_linear_and_singular_objectives_stop_promptly(fun, box, least, most_calls):
    starts = np.random.default_rng(0).uniform(0.2, 0.6, (9, 2))
    results = [dfno.minimize(fun, x0, **box) for x0 in starts]
    for result in results:
        assert result.status == Status.CONVERGED
        assert result.fun == pytest.approx(least, abs=1e-12)
        assert np.isfinite(result.history.x).all()
    assert np.median([result.nfev for result in results]) <= most_calls


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: -x[0],
        lambda x: -1e-30 * x[0],
        lambda x: x[1] ** 2 - x[0],
        lambda x: -x @ x,
        lambda x: -np.exp(x[0]),
    ],
)
@pytest.mark.filterwarnings("ignore:overflow")
def test_no_lower_bound_is_noticed(fun):
    assert dfno.minimize(fun, [0.1, 0.1]).status == Status.UNBOUNDED


@pytest.mark.parametrize("x0", [(0.1, 0.1, 0.1), (1, 2, 3)])
def test_an_escape_is_measured_in_the_first_sizes_and_not_in_fresh_ones(x0):
    result = dfno.minimize(lambda x: x[1] ** 2 - x[0], x0, max_evals=1000)
    assert result.status == Status.UNBOUNDED


def test_a_far_minimum_is_not_unbounded():
    result = dfno.minimize(sphere(1e7), [0, 0])
    assert result.status == Status.CONVERGED
    assert_allclose(result.x, 1e7, rtol=1e-6)
    assert_allclose(dfno.minimize(sphere(1e7), [0, 0], scale=1).x, 1e7, atol=1e-4, rtol=0)


@pytest.mark.parametrize("start", np.linspace(0, 1, 6))
def test_an_idle_variable_does_not_escape_on_the_way_to_a_far_bound(start):
    result = dfno.minimize(lambda x: -x[0], [start, 0], upper=1e18)
    assert (result.status, result.x[0]) == (Status.CONVERGED, 1e18)


def test_the_test_for_unboundedness_can_be_turned_off():
    result = dfno.minimize(lambda x: -x[0], [0, 0], detect_unbounded=False, max_evals=600)
    assert result.status == Status.MAX_EVALS
    assert np.isfinite(result.history.x).all()


@pytest.mark.parametrize("wrap", [np.atleast_1d, np.atleast_2d, lambda v: [v], Fraction])
def test_a_value_of_size_one_is_a_scalar(wrap):
    assert_allclose(dfno.minimize(lambda x: wrap(sphere(1)(x)), [0, 0]).x, 1, atol=1e-6)


@pytest.mark.parametrize(
    ("value", "named"),
    [(np.ones(2), r"\(2,\)"), (None, "None"), (1j, "complex"), ("1", "str"), ([], r"\(0,\)")],
)
def test_any_other_value_is_an_error_at_the_first_call(value, named):
    fun = Recorded(lambda x: value)
    with pytest.raises((TypeError, ValueError), match=named):
        dfno.minimize(fun, [0, 0], catch=Exception)
    assert len(fun) == 1


def test_the_objective_may_write_into_x_and_keep_it():
    kept = []

    def fun(x):
        x -= 2
        kept.append(x)
        return x @ x

    result = dfno.minimize(fun, [0, 0])
    assert_allclose(result.x, 2, atol=1e-6)
    assert np.array_equal(kept, result.history.x - 2)
