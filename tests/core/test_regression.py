import numpy as np
import pytest
from numpy.testing import assert_allclose

from dfno_jax._core.model.regression import regress


@pytest.mark.parametrize("seed", range(3))
def test_it_agrees_with_the_normal_equations(x64, seed):
    rng = np.random.default_rng(seed)
    root, affine, targets = (rng.normal(size=(9, width)) for width in (12, 3, 2))
    covariance = root @ root.T
    regression = regress(covariance, affine, targets, jitter=0.0)

    precision = np.linalg.inv(covariance)
    information = affine.T @ precision @ affine
    coefficients = np.linalg.solve(information, affine.T @ precision @ targets)
    volumes = np.linalg.det(covariance) * np.linalg.det(information)
    assert_allclose(regression.coefficients, coefficients)
    assert_allclose(regression.covariance, np.linalg.inv(information))
    assert_allclose(regression.factor @ regression.residuals, targets - affine @ coefficients)
    assert regression.log_volume == pytest.approx(np.log(volumes) / 2)
