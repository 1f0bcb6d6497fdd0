import numpy as np
import pytest
from numpy.testing import assert_allclose
from objectives import crawl, rosenbrock
from scipy import optimize

import dfno_jax as dfno
from dfno_jax import Status

SPECTRA = {
    "spread": lambda n, condition: np.geomspace(1, condition, n),
    "one flat": lambda n, condition: np.r_[1 / condition, np.linspace(1, 3, n - 1)],
    "one steep": lambda n, condition: np.r_[condition, np.linspace(1, 3, n - 1)],
}


@pytest.mark.parametrize("n", [2, 4, 8])
@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize(
    ("condition", "radius_final"), [(1e2, 1e-4), (1e5, 1e-4), (1e2, 1e-6), (1e5, 1e-6), (1e8, 1e-6)]
)
def test_converged_means_near_the_minimiser(n, condition, spectrum, radius_final):
    rng = np.random.default_rng(n)
    rotation, minimiser = np.linalg.qr(rng.normal(size=(n, n)))[0], rng.normal(size=n)

    def fun(x):
        z = rotation @ (x - minimiser)
        return SPECTRA[spectrum](n, condition) @ (z**2 + z**3 / 2 + z**4 / 4)

    result = dfno.minimize(fun, np.zeros(n), radius_final=radius_final, max_evals=3000)
    assert result.status == Status.CONVERGED
    assert_allclose(result.x, minimiser, atol=10 * radius_final, rtol=0)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("model", ["adaptive", "classic"])
def test_bounded_least_squares_agrees_with_scipy(seed, model):
    rng = np.random.default_rng(seed)
    design, target = rng.normal(size=(6, 4)) * np.geomspace(1, 10, 4), 5 * rng.normal(size=6)
    expected = optimize.lsq_linear(design, target, (-1, 1), method="bvls").x
    x0 = rng.choice([-1, 0, 1], 4)
    # The classic model can crawl along these valleys, and may then rightly stop as ACCEPTABLE.
    options = {"lower": -1, "upper": 1, "model": model, "max_slow_steps": 0}
    result = dfno.minimize(lambda x: np.sum((design @ x - target) ** 2), x0, **options)
    assert result.status == Status.CONVERGED
    assert_allclose(result.x, expected, atol=1e-5)


def test_a_minimum_just_inside_a_bound_is_found():
    result = dfno.minimize(lambda x: np.cosh(9 * (x - 1e-4)).sum(), [0, 0], lower=0)
    assert_allclose(result.x, 1e-4, atol=1e-6)


def test_a_coarser_radius_final_costs_less():
    coarse, fine = (dfno.minimize(rosenbrock, np.zeros(4), radius_final=r) for r in (1e-2, 1e-10))
    assert coarse.nfev < fine.nfev


@pytest.mark.parametrize("unit", [2.0**-40, 1, 2.0**40])
@pytest.mark.parametrize(
    ("slow_radius", "status"), [(1, Status.ACCEPTABLE), (1e-12, Status.NO_PROGRESS)]
)
def test_slow_progress_ends_the_run_in_any_units(unit, slow_radius, status):
    result = dfno.minimize(
        lambda x: unit * crawl(x), [0, 1], slow_radius=slow_radius, max_evals=2000
    )
    assert result.status == status


def test_zero_slow_steps_turns_the_test_off():
    assert dfno.minimize(crawl, [0, 1], max_slow_steps=0, max_evals=2000).status == Status.MAX_EVALS


@pytest.mark.parametrize(
    "fun", [rosenbrock, lambda x: np.abs(x - 1).sum(), lambda x: 1e6 + rosenbrock(x)]
)
def test_no_noise_is_suspected_where_there_is_none(fun):
    assert "noisy" not in dfno.minimize(fun, np.zeros(4)).message
