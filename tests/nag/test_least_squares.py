import io

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dfno_jax import nag

# Kowalik and Osborne's enzyme data, as in problem 15 of Moré, Garbow and Hillstrom (1981).
CONCENTRATIONS = np.array([4, 2, 1, 0.5, 0.25, 0.167, 0.125, 0.1, 0.0833, 0.0714, 0.0625])
RATES = np.array([1957, 1947, 1735, 1600, 844, 627, 456, 342, 323, 235, 246]) / 1e4


def enzyme(x, nres=11, inform=0):
    u = CONCENTRATIONS
    return RATES - x[0] * u * (u + x[1]) / (u * (u + x[2]) + x[3]), inform


def valley(x, nres=2, inform=0):
    return [1 - x[0], 10 * (x[1] - x[0] ** 2)], inform


def make(*options, nvar=2, nres=2):
    handle = nag.handle_init(nvar)
    nag.handle_set_nlnls(handle, nres)
    for option in ("Print Level = 0", "DFO Random Seed = 0", *options):
        nag.handle_opt_set(handle, option)
    return handle


def test_kowalik_and_osborne_in_fewer_calls_than_nags_27():
    handle = make("DFO Trust Region Tolerance = 5e-6", nvar=4, nres=11)
    nag.handle_set_simplebounds(handle, [-1e20, 0.2, -1e20, 0.3], [1e20, 1, 1e20, 1e20])
    x, rx, rinfo, stats = nag.handle_solve_dfls(handle, enzyme, [0.25, 0.39, 0.415, 0.39], 11)
    assert_allclose([rinfo[0], *x], [4.02423e-4, 0.1813, 0.590128, 0.256929, 0.3], rtol=1e-4)
    assert_array_equal(rx, enzyme(x)[0])
    assert stats[0] < 27


@pytest.mark.broad
def test_rosenbrock_in_fewer_calls_than_nags_32_in_both_forms():
    handle = make()
    nag.handle_set_simplebounds(handle, [-1.5, -2], [2, 1e20])
    x, rx, rinfo, stats = nag.handle_solve_dfls(handle, valley, [-1.2, 1], 2)
    assert_allclose(x, 1, atol=1e-5)
    assert rinfo[0] < 2 ** (-53 * 0.75)
    assert stats[0] < 32

    points, residuals, irevcm = np.array([[-1.2, 0], [1, 0]]), np.zeros((2, 2)), 1
    while irevcm:  # any positive number starts a solve, or goes on with it
        irevcm, neval, _, _ = nag.handle_solve_dfls_rcomm(handle, 7, points, residuals)
        for column in range(neval):
            residuals[:, column] = valley(points[:, column])[0]
    assert_array_equal([points[:, 0], residuals[:, 0]], [x, rx])


@pytest.mark.parametrize(
    ("errno", "call"),
    [
        (6, lambda: make(nres=0)),
        (4, lambda: nag.handle_solve_dfls(make(), pytest.fail, [0, 0], 3)),
        (7, lambda: nag.handle_solve_dfls(make(), [0, 0], pytest.fail, 2)),
        (2, lambda: nag.handle_solve_dfls(make("Task = Maximize"), pytest.fail, [0, 0], 2)),
        (2, lambda: nag.handle_solve_dfno(make(), [0, 0], pytest.fail)),
        (17, lambda: make("DFO Initial Interp Points = Random")),
        (15, lambda: make("DFO Number Initial Points = 2")),
    ],
)
def test_refusals(errno, call):
    with pytest.raises(nag.NagValueError) as caught:
        call()
    assert caught.value.errno == errno


def test_short_names_of_the_general_options_keep_their_meaning():
    assert (
        nag.handle_opt_get(make("DFO Number In Points = 4"), "DFO Number Interp Points")["value"]
        == 4
    )


def test_options_come_from_a_unit_and_the_report_goes_to_the_advisory_one():
    options, report = io.StringIO("Begin\nPrint Level = 1\nEnd"), io.StringIO()
    handle, manager = make(), nag.FileObjManager([options], locus_in_output=False)
    manager.register_to_advunit(report)
    nag.handle_opt_set_file(handle, manager.unit_from_fileobj(options), io_manager=manager)
    nag.handle_solve_dfls(handle, valley, [-1.2, 1], 2, io_manager=manager)
    assert "Status: Converged, small residuals" in report.getvalue()
