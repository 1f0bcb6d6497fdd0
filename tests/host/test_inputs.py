"""Input as users bring it: masked, complex, labelled, incomplete, or in SciPy's other forms."""

import numpy as np
import pytest
from curves import GUESS, SEEN, TIMES, by_curve_fit, decay
from numpy.testing import assert_allclose, assert_array_equal
from objectives import Recorded, sphere

import dfno_jax as dfno
from dfno_jax import Status

pd = pytest.importorskip("pandas")

GAPS = np.isin(np.arange(40), [3, 25])
MASKED = np.ma.masked_equal(np.where(GAPS, -999, SEEN), -999)
START = pd.Series(GUESS, ["height", "rate", "floor"], float)


def misses(p):
    return decay(p) - SEEN


def test_masked_residuals_are_left_out_of_the_fit_and_its_freedom(tmp_path):
    x, errors = by_curve_fit(decay, TIMES[~GAPS], SEEN[~GAPS], GUESS)
    result = dfno.least_squares(lambda p: decay(p) - MASKED, GUESS, checkpoint=tmp_path / "run")
    again = dfno.least_squares(pytest.fail, GUESS, known=result.history)
    for each in (result, again, dfno.Optimizer.load(tmp_path / "run").result):
        assert_allclose(each.x, x, rtol=1e-5)
        assert_allclose(each.std_error, errors, rtol=2e-3)
        assert_array_equal(each.residuals.mask, GAPS)


def test_a_mask_that_grows_is_a_failure_and_one_that_shrinks_an_error():
    result = dfno.least_squares(lambda p: np.ma.log(decay(p)) - np.log(SEEN), [3, 1, 2])
    assert_allclose(
        result.x,
        by_curve_fit(lambda *at: np.log(decay(*at)), TIMES, np.log(SEEN), GUESS)[0],
        rtol=1e-4,
    )
    fun = Recorded(lambda p: decay(p) - (SEEN if len(fun) > 4 else MASKED))
    with pytest.raises(ValueError, match="Residual 3 was masked"):
        dfno.least_squares(fun, GUESS)


def test_both_parts_of_complex_residuals_count(tmp_path):
    def impedance(p, frequencies):
        return p[0] + p[1] / (1 + 1j * frequencies * p[2])

    noise = np.random.default_rng(0).normal(0, 0.01, 40).view(complex)
    seen = impedance([1, 4, 0.9], TIMES[:20]) + noise
    result = dfno.least_squares(
        lambda p: impedance(p, TIMES[:20]) - seen, [2, 3, 1], checkpoint=tmp_path / "run"
    )
    x, errors = by_curve_fit(
        lambda p, _: impedance(p, TIMES[:20]).view(float), TIMES, seen.view(float), [2, 3, 1]
    )
    assert_allclose([result.x, result.std_error], [x, errors], rtol=2e-3)
    assert_array_equal(result.residuals, impedance(result.x, TIMES[:20]) - seen)
    assert_array_equal(dfno.Optimizer.load(tmp_path / "run").result.residuals, result.residuals)


def test_a_missing_observation_is_named_after_the_first_points():
    result = dfno.least_squares(
        lambda p: misses(p) * np.where(np.arange(40) == 17, np.nan, 1), GUESS
    )
    assert (result.status, result.nfev) == (Status.FAILED_START, 4)
    assert "output 17 is NaN" in result.message


def test_labels_are_matched_and_name_the_variables():
    upper = pd.Series({"rate": 0.8, "floor": 9.0, "height": 10.0})
    frame = pd.DataFrame({"low": 0.0, "high": upper})
    for box in (
        {"upper": upper},
        {"upper": dict(upper)},
        {"bounds": frame},
        {"bounds": (0, upper)},
    ):
        with pytest.warns(UserWarning, match=r"outside the bounds at x\['rate'\]"):
            result = dfno.least_squares(misses, START, **box)
        assert result.x[1] == 0.8
        assert result.x[0] > 3
    assert "x['rate']   = 0.8  (on its upper bound" in repr(result)
    named = dfno.Optimizer(dict(START), upper=upper + 1, lower=upper.clip(upper=0.5))
    assert named.ask()[0]["floor"] == 0.5


def test_labels_of_rows_and_known_points_are_matched():
    row = pd.DataFrame({"floor": [1.0], "rate": [0.0], "height": [0.0]})
    assert dfno.least_squares(misses, START, constraints=dfno.Linear(row, upper=0.7)).x[
        2
    ] == pytest.approx(0.7)
    point = pd.DataFrame({"floor": [1.0], "rate": [0.9], "height": [4.0]})
    known = dfno.Optimizer(START, num_residuals=40, known=(point, [misses([4, 0.9, 1])]))
    assert known.result.x.tolist() == [4, 0.9, 1]


@pytest.mark.parametrize(
    ("upper", "named"),
    [
        ({"height": 9, "rate": 9, "offset": 9}, r"labels that x0 lacks: \['offset'\]"),
        ({"height": 9, "rate": 9}, r"lacks labels of x0: \['floor'\]"),
    ],
)
def test_unknown_labels_are_an_error(upper, named):
    with pytest.raises(ValueError, match=named):
        dfno.minimize(pytest.fail, START, upper=pd.Series(upper))


def box_of(x0, bounds):
    problem = dfno.Optimizer(x0, bounds=bounds).state._problem
    return problem.lower.tolist(), problem.upper.tolist()


def test_both_of_scipys_forms_of_bounds():
    assert box_of([4, 1], ([0, 0], [10, 10])) == ([0, 0], [10, 10])
    assert box_of([4, 1], [(0, 10), (-1, 2)]) == ([0, -1], [10, 2])
    assert box_of([4, 1], (0, [5, np.inf])) == ([0, 0], [5, np.inf])
    assert box_of([4, 1, 1], ([0, 1, 0], 9)) == ([0, 1, 0], [9, 9, 9])
    with pytest.warns(UserWarning, match="read as pairs"):
        assert box_of([1, 3], ([0, 2], [1, 5])) == ([0, 1], [2, 5])


def test_large_limits_hold():
    row = dfno.Linear([6e23, 6e23], upper=6e23)
    assert_allclose(dfno.minimize(sphere(1), [0, 0], constraints=row).x, 0.5, atol=1e-5)
    assert dfno.minimize(lambda x: -x.sum(), [3e23, 1e23], upper=6e23).x.tolist() == [6e23] * 2


def test_too_many_sparse_rows_are_refused_before_they_are_filled_in():
    class Sparse:
        shape, toarray = (20_000, 2000), pytest.fail

    with pytest.raises(ValueError, match="20,000 rows"):
        dfno.Optimizer(np.zeros(2000), constraints=dfno.Linear(Sparse(), upper=1))
