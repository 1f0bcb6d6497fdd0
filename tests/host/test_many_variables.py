"""From 32 free variables, a serial run plans several points from each fit."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from objectives import Recorded, drive, hashed
from scipy import optimize

import dfno_jax as dfno
from dfno_jax import Status

N = 32
RNG = np.random.default_rng(0)
DESIGN, TARGET = RNG.normal(size=(3 * N, N)), 4 * RNG.normal(size=3 * N)
BOX = {"lower": -0.5, "upper": 0.5}
MINIMISER = optimize.lsq_linear(DESIGN, TARGET, (-0.5, 0.5), method="bvls").x


def squares(x):
    return ((DESIGN @ x - TARGET) ** 2).sum()


@pytest.fixture(scope="module")
def whole():
    return dfno.minimize(squares, np.zeros(N), **BOX)


def test_it_converges_with_fewer_fits_than_evaluations(whole):
    assert whole.status == Status.CONVERGED
    assert_allclose(whole.x, MINIMISER, atol=1e-5)
    assert whole.nit < whole.nfev / 2
    assert len(np.unique(whole.history.x, axis=0)) == whole.nfev


def test_ask_gives_one_point_at_a_time(whole):
    optimizer = dfno.Optimizer(np.zeros(N), **BOX)
    for expected in whole.history.x[:150]:
        (point,) = optimizer.ask()
        assert_array_equal(point, expected)
        optimizer.tell([squares(point)])


@pytest.mark.parametrize("calls", range(140, 144))
def test_a_run_stops_and_resumes_anywhere_in_a_round(whole, calls, tmp_path):
    optimizer = drive(dfno.Optimizer(np.zeros(N), max_evals=calls, **BOX), squares)
    assert optimizer.result.nfev == calls
    optimizer.save(tmp_path / "run")
    resumed = dfno.minimize(squares, np.zeros(N), checkpoint=tmp_path / "run", max_evals=150, **BOX)
    assert_array_equal(resumed.history.x, whole.history.x[:150])


def test_no_call_follows_the_one_that_reaches_the_target(whole):
    limit, fun = whole.history.fun[:140].min(), Recorded(squares)
    dfno.minimize(fun, np.zeros(N), objective_limit=limit, **BOX)
    assert len(fun) == fun.calls_to_reach(limit)


def test_fixed_variables_do_not_count():
    lower = np.where(np.arange(N) == 0, 0.5, -0.5)
    result = dfno.minimize(squares, np.full(N, 0.5), lower=lower, upper=0.5, max_evals=100)
    assert result.nit == 100 - (N - 1)


def test_scattered_failures_are_survived():
    def flaky(x):
        return np.nan if hashed(x) < 0.1 else squares(x)

    result = dfno.minimize(flaky, np.zeros(N), **BOX)
    assert_allclose(result.x, MINIMISER, atol=1e-4)


def test_solve_finds_the_same_minimum(x64):
    result = dfno.solve(squares, np.zeros(N), **BOX)
    assert result.status == Status.CONVERGED
    assert_allclose(result.x, MINIMISER, atol=1e-5)


def test_rounds_can_be_turned_off():
    result = dfno.minimize(
        squares, np.zeros(N), rounds=False, radius_init=0.1, max_evals=100, **BOX
    )
    assert result.nit == 100 - N
