"""Simulators that are good to a few digits, against their exact forms."""

import numpy as np
import pytest
from curves import GUESS, SEEN, TIMES, by_curve_fit, decay
from numpy.testing import assert_allclose, assert_array_equal
from objectives import assert_successes_are_right, hashed, rosenbrock, sphere, with_noise
from scipy import integrate, optimize

import dfno_jax as dfno
from dfno_jax import Status

ANSWER, ERRORS = by_curve_fit(decay, TIMES, SEEN, GUESS)
JACOBIAN = optimize.approx_fprime(ANSWER, decay)
VARIANCE = np.sum((decay(ANSWER) - SEEN) ** 2) / 37
GUESSES = GUESS * np.random.default_rng(0).uniform(0.8, 1.25, (7, 3))


def printed(values, digits):
    return np.vectorize(lambda value: float(f"{value:.{digits}g}"))(values)


def integrated(p):
    path = integrate.solve_ivp(
        lambda _, y: -p[1] * (y - p[2]), (0, 5), [p[0] + p[2]], "BDF", TIMES, rtol=1e-4
    )
    return path.y[0]


def scattered(p, level=1e-3):
    return decay(p) + np.random.default_rng(int(hashed(p) * 2**32)).normal(0, level, 40)


SIMULATORS = {
    "four digits": lambda p: printed(decay(p), 4),
    "seven digits": lambda p: printed(decay(p), 7),
    "inputs in five digits": lambda p: decay(printed(p, 5)),
    "a ripple": lambda p: decay(p) + 1e-4 * np.sin(1e7 * decay(p)),
    "an integrator": integrated,
    "a sample": scattered,
}


def excess(x):
    """In chi-square, by the exact simulator."""
    return np.sum((decay(x) - SEEN) ** 2) / VARIANCE - 37


@pytest.mark.parametrize("name", SIMULATORS)
def test_a_rough_fit_ends_soon_with_its_errors_and_its_jacobian(name):
    results = [dfno.least_squares(lambda p: SIMULATORS[name](p) - SEEN, x0) for x0 in GUESSES]
    for result in results:
        assert result.success
        assert excess(result.x) < 0.2
        assert_allclose(result.std_error, ERRORS, rtol=0.2)
        assert np.linalg.norm(result.jacobian - JACOBIAN) < 0.05 * np.linalg.norm(JACOBIAN)
    assert np.median([result.nfev for result in results]) < 45


@pytest.mark.parametrize("name", ["four digits", "inputs in five digits", "a ripple", "a sample"])
def test_a_rough_likelihood_has_its_errors(name):
    def likelihood(p):
        return np.sum((SIMULATORS[name](p) - SEEN) ** 2) / VARIANCE / 2

    results = [dfno.minimize(likelihood, x0, likelihood=True) for x0 in GUESSES]
    assert all(result.success and excess(result.x) < 1.5 for result in results)
    ratios = np.array([result.std_error for result in results]) / ERRORS
    assert np.sum((abs(ratios - 1) < 0.2).all(axis=1)) >= 5
    assert np.median([result.nfev for result in results]) < 160


def test_a_rough_run_compiles_nothing_more(compilations):
    dfno.least_squares(lambda p: decay(p) - SEEN, GUESS), dfno.minimize(sphere(1), GUESS)
    before = compilations()
    fit = dfno.least_squares(lambda p: printed(decay(p), 4) - SEEN, GUESS)
    value = dfno.minimize(lambda x: printed(5 + sphere(1)(x), 4), GUESS)
    assert all("rounded or rough" in result.message for result in (fit, value))
    assert compilations() == before


def beam(x):
    return np.array([x[0] * x[1], 6 / (x[0] * x[1] ** 2)])


@pytest.mark.parametrize("digits", [2, 3, 4, 7])
def test_a_rounded_design_ends_soon_and_names_its_digits(digits):
    limit = dfno.Nonlinear(lambda y, x: y[1], upper=3)
    problem = {"lower": 0.5, "upper": 3, "cost": lambda y, x: y[0], "constraints": limit}
    starts = [(1, 1), *np.random.default_rng(0).uniform(0.8, 2.5, (6, 2))]
    results = [dfno.minimize(lambda x: printed(beam(x), digits), x0, **problem) for x0 in starts]
    step = 10.0 ** (1 - digits)
    for result in results:
        assert result.success
        assert beam(result.x)[0] < 1 + 2 * step
        assert beam(result.x)[1] < 3 + step
    assert digits == 7 or sum("rounded or rough" in result.message for result in results) >= 6
    assert np.median([result.nfev for result in results]) < 75


@pytest.mark.parametrize("lower", [None, 1])
def test_a_rounded_constraint_beside_an_exact_value(lower):
    disc = dfno.Nonlinear(lambda _, x: printed(x @ x, 4), lower=lower, upper=1)
    result = dfno.minimize(sphere([2, 1]), [0.1, 0.2], constraints=disc)
    assert (result.success, result.fun) == (True, pytest.approx(1.52786, abs=5e-3))


@pytest.mark.parametrize("level", [1e-8, 1e-5, 1e-3])
def test_fine_noise_needs_no_noisy_run(level):
    results = [
        dfno.minimize(with_noise(sphere(1), level, seed), np.zeros(4), noisy=False)
        for seed in range(7)
    ]
    assert all(sphere(1)(result.x) < 8 * level for result in results if result.success)
    assert sum(result.success for result in results) >= 6
    assert np.median([result.fun_error for result in results]) == pytest.approx(level, rel=0.6)


def test_a_rounding_that_shrinks_with_the_value_does_not_stop_the_run():
    assert rosenbrock(dfno.minimize(lambda x: printed(rosenbrock(x), 3), [-0.5, -0.5]).x) < 1e-8


def test_a_rough_run_resumes_exactly(tmp_path):
    def residuals(p):
        return printed(decay(p), 4) - SEEN

    whole = dfno.least_squares(residuals, GUESS)
    for calls in range(5, whole.nfev, 4):
        dfno.least_squares(residuals, GUESS, max_evals=calls, checkpoint=tmp_path / "run")
    resumed = dfno.least_squares(residuals, GUESS, checkpoint=tmp_path / "run")
    assert_array_equal(resumed.history.x, whole.history.x)
    assert resumed.message == whole.message


@pytest.mark.parametrize("tolerance", [1e-5, 1e-2])
def test_objective_tol_saves_calls_and_is_kept(tolerance):
    def value(p, **options):
        return dfno.minimize(excess, p, **options)

    def fit(p, **options):
        return dfno.least_squares(lambda p: (decay(p) - SEEN) / VARIANCE**0.5, p, **options)

    for solve in (value, fit):
        results = [solve(x0, objective_tol=tolerance) for x0 in GUESSES]
        assert all(result.success and excess(result.x) < tolerance for result in results)
        assert sum(each.nfev for each in results) < sum(solve(x0).nfev for x0 in GUESSES)
        assert any("objective_tol" in result.message for result in results)


@pytest.mark.parametrize("tolerance", [-1, np.nan, np.inf])
def test_a_bad_objective_tol_is_named(tolerance):
    with pytest.raises(ValueError, match="objective_tol must be finite and not negative"):
        dfno.minimize(pytest.fail, [0, 0], objective_tol=tolerance)


def distance(x):
    return abs(x - np.arange(4)).sum()


def test_kinks_on_the_axes_are_solved():
    results = [dfno.minimize(distance, np.full(4, start)) for start in np.linspace(10, 12, 9)]
    assert all(result.fun < 1e-5 for result in results if result.success)
    assert sum(result.success for result in results) >= 5  # the others spend their budget


def test_zero_is_not_judged_from_the_first_value():
    starts = 1e9 * np.random.default_rng(0).uniform(0.5, 2, (8, 4))
    results = [dfno.minimize(distance, x0, max_evals=1500) for x0 in starts]
    assert all(result.fun < 1e-5 for result in results if result.success)
    assert sum(result.success for result in results) >= 4


def test_a_zero_at_the_origin_costs_no_more_than_another_minimum():
    starts = np.random.default_rng(0).uniform(0.5, 2, (5, 4))
    origin = [dfno.minimize(sphere(0), x0) for x0 in starts]
    moved = [dfno.minimize(lambda x: 1 + sphere(3)(x), x0) for x0 in starts]
    assert all(result.success and result.fun < 1e-20 for result in origin)
    assert sum(each.nfev for each in origin) < 1.2 * sum(each.nfev for each in moved)


def test_rare_spikes_do_not_mislead_a_noisy_run():
    def run(seed):
        rng = np.random.default_rng(seed)
        noisy = with_noise(sphere(1), 0.02, seed + 100)
        return dfno.minimize(lambda x: noisy(x) + (rng.random() < 0.05), np.zeros(4), noisy=True)

    results = [run(seed) for seed in range(5)]
    assert np.median([sphere(1)(result.x) for result in results]) < 0.002
    assert np.median([result.noise for result in results]) == pytest.approx(0.02, rel=0.3)


@pytest.mark.parametrize("seed", range(3))
def test_a_noisy_cost_that_has_long_been_level_is_at_the_noise_floor(seed):
    rng = np.random.default_rng(seed)
    result = dfno.minimize(
        lambda p: decay(p) + 0.01 * rng.normal(size=40),
        GUESS,
        cost=lambda y, p: abs(y - SEEN).sum(),
        noisy=True,
        max_evals=270,
    )
    assert result.status in (Status.MAX_EVALS, Status.CONVERGED)
    assert "noise" in result.message


def test_a_pole_is_no_roughness():
    def simulate(p):
        area = p[0] * p[1]
        return np.array(
            [area + p[2] ** 2 / 2 + p[0] / 5, 6 / area / p[1] + 1 / p[2], p[1] / p[0] + p[2] / 10]
        )

    limits = dfno.Nonlinear(lambda y, p: y[1:], upper=[3, 4])
    problem = {"lower": 0.1, "upper": 5, "cost": lambda y, p: y[0], "constraints": limits}
    for x0 in [(3, 4, 2), *np.random.default_rng(0).uniform(1, 4.5, (8, 3))]:
        result = dfno.minimize(simulate, x0, **problem)
        assert (result.fun, result.noise) == (pytest.approx(1.882627), 0)


def test_an_equality_that_is_rounded_finely_is_met_as_well_as_it_can_be():
    def status(level):
        sphere = dfno.Nonlinear(lambda _, x: np.array([printed(x @ x, 8)]), level, level)
        return dfno.minimize(lambda x: x[0] + 2 * x[1], [1, 0.5], constraints=sphere).status

    assert [status(level) for level in np.sqrt(np.arange(2, 10) + 0.1)].count(Status.CONVERGED) >= 6


def test_of_rounded_values_the_lowest_is_returned():
    result = dfno.minimize(lambda x: printed(np.sum((x - 0.1).clip(0) ** 2), 3), [2, -1, 0.5])
    assert (result.success, result.x.max() <= 0.1) == (True, True)
    assert result.fun == 0 or "proved noisy" in result.message  # that gives an estimate


@pytest.mark.parametrize("power", [1, 2])
def test_the_edge_of_a_flat_floor_is_no_error(power):
    starts = [2, -1, 0.5] * np.random.default_rng(0).uniform(0.7, 1.4, (24, 3))
    results = [dfno.minimize(lambda x: np.sum((x - 0.1).clip(0) ** power), x0) for x0 in starts]
    assert_successes_are_right(results, lambda result: result.fun <= 3 * result.fun_error, 20)
    assert sum(result.fun == 0 for result in results) >= 22
    assert sum("proved noisy" in result.message for result in results) <= 2


def test_a_rounded_fit_of_shares_has_its_errors():
    shapes = np.exp(-(((TIMES[:, None] - [1.5, 2.5, 3.5]) / 1) ** 2))
    seen = shapes @ [0.5, 0.3, 0.2] + SEEN - decay(ANSWER)
    problem = {"x0": np.ones(3) / 3, "lower": 0, "constraints": dfno.Linear(np.ones(3), 1, 1)}
    exact = dfno.least_squares(lambda p: shapes @ p - seen, **problem)
    rough = dfno.least_squares(lambda p: (shapes @ p).round(4) - seen, **problem)
    assert_allclose(rough.std_error, exact.std_error, rtol=0.05)
    assert rough.nfev < 50


def test_failed_calls_do_not_spoil_the_errors_of_a_rounded_fit():
    def errors(salt):
        def residuals(p):
            return printed(decay(p), 4) - SEEN + (np.nan if hashed(p + salt) < 0.1 else 0)

        return dfno.least_squares(residuals, GUESS).std_error

    ratios = np.array([errors(salt) for salt in range(15)]) / ERRORS
    assert np.sum((abs(ratios - 1) < 0.2).all(axis=1)) >= 12


def test_a_spike_below_is_not_returned_as_the_value():
    def value(seed):
        rng, noisy = np.random.default_rng(seed), with_noise(sphere(1), 0.01, seed + 100)
        return dfno.minimize(
            lambda x: noisy(x) - 50 * (rng.random() < 0.03), np.zeros(4), noisy=True
        ).fun

    assert np.sum(np.abs([value(seed) for seed in range(8)]) < 0.05) >= 7


@pytest.mark.parametrize("level", [1e-3, 1e-6])
def test_a_rippled_equality_is_met_from_an_infeasible_start(level):
    def run(seed):
        def rippled(value):
            return value + level * np.sin((1 + seed) * 1e9 * value)

        line = dfno.Nonlinear(lambda _, x: rippled(x[0] + x[1]), 4, 4)
        return dfno.minimize(lambda x: rippled(x @ x), [0.3, 0.2], constraints=line)

    results = [run(seed) for seed in range(5)]
    assert all(abs(each.x @ each.x - 8) < 100 * level for each in results if each.success)
    assert sum(each.success for each in results) >= 4


def test_a_spike_does_not_end_a_run_whose_noise_was_not_declared():
    def gap(seed):
        rng, noisy = np.random.default_rng(seed), with_noise(sphere(1), 0.02, seed + 100)
        return sphere(1)(
            dfno.minimize(lambda x: noisy(x) - 5 * (rng.random() < 0.02), np.zeros(4)).x
        )

    assert np.sum(np.array([gap(seed) for seed in range(12)]) < 0.15) >= 10


@pytest.mark.parametrize("decimals", [3, 4])
def test_one_variable_on_a_mesh_has_its_error(decimals):
    def residuals(p):
        return decay([p[0], p[1].round(decimals), p[2]]) - SEEN

    ratios = np.array([dfno.least_squares(residuals, x0).std_error for x0 in GUESSES]) / ERRORS
    is_given = ~np.isnan(ratios)  # one run in 70 ends at a cell's edge, and withholds its errors
    assert is_given.all(axis=1).sum() >= 5
    assert_allclose(ratios[is_given], 1, rtol=0.2)
    assert_allclose(np.nanmedian(ratios, axis=0), 1, rtol=0.1)


def test_a_variable_on_one_wide_step_is_not_called_undetermined():
    """The fit is level while the rate is within 0.05 of the answer, and far worse beyond."""

    def residuals(p):
        return decay([p[0], p[1] - np.clip(p[1] - ANSWER[1], -0.05, 0.05), p[2]]) - SEEN

    for guess in GUESSES:
        result = dfno.least_squares(residuals, guess)
        assert abs(result.x[1] - ANSWER[1]) < 0.05 + ERRORS[1]
        assert not np.isinf(result.std_error).any()


def test_a_large_constant_makes_no_variable_idle():
    assert "depends on" not in dfno.minimize(lambda x: 1e8 + rosenbrock(x), np.zeros(3)).message
