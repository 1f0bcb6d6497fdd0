import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import dfno_jax as dfno


def minimize(fun=optimize.rosen, **keywords):
    return optimize.minimize(fun, [0, 0], method=dfno.scipy_method, **keywords)


@pytest.mark.parametrize("bounds", [[(None, 0.5), (0, None)], optimize.Bounds(-1, 0.5)])
def test_both_forms_of_bounds(bounds):
    result = minimize(lambda x, weight: weight * optimize.rosen(x), args=(2,), bounds=bounds)
    assert isinstance(result, optimize.OptimizeResult)
    assert (result.success, result.fun) == (True, pytest.approx(0.5))
    assert_allclose(result.x, [0.5, 0.25], atol=1e-6)


def test_tol_maxfev_maxiter_and_native_options():
    assert minimize(tol=1e-2).nfev == dfno.minimize(optimize.rosen, [0, 0], radius_final=1e-2).nfev
    assert minimize(options={"maxfev": 7}).nfev == 7
    assert minimize(options={"objective_limit": 0.1}).status == dfno.Status.TARGET_REACHED
    result = minimize(options={"maxiter": 4})
    assert (result.nit, result.success, "maxiter" in result.message) == (4, False, True)


def test_both_styles_of_callback():
    points = []
    result = minimize(callback=points.append)
    assert_array_equal(points[-1], result.x)

    def stop_early(intermediate_result):
        if intermediate_result.fun < 0.5:
            raise StopIteration

    stopped = minimize(callback=stop_early)
    assert (stopped.success, 1e-3 < stopped.fun < 0.5) == (False, True)


@pytest.mark.parametrize(
    "constraints", [{"type": "eq", "fun": sum}, [optimize.LinearConstraint(np.ones(2), 0, 1)]]
)
def test_constraints_are_refused(constraints):
    with pytest.raises(ValueError, match="bounds only"):
        minimize(constraints=constraints)


def test_derivatives_are_ignored_with_a_warning():
    with pytest.warns(RuntimeWarning, match="does not use derivatives"):
        assert minimize(jac=optimize.rosen_der).success
