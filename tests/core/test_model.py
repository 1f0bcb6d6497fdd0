import numpy as np
import pytest
from numpy.testing import assert_allclose
from objectives import drive
from scipy.linalg import null_space

import dfno_jax as dfno
from dfno_jax._core.model.outliers import screen

N = 3
FULL = (N + 1) * (N + 2) // 2


def bumpy(x):
    return np.exp(x[0] * x[1]) + np.sum((x - [1, 2, -1]) ** 2) + np.sin(x[2] + x[0])


def least_change_interpolant(offsets, values, prior):
    """The gradient and Hessian, by least squares over all n^2 entries of the Hessian."""
    affine = np.column_stack([np.ones(len(offsets)), offsets])
    quadratic = np.array([np.outer(s, s).ravel() / 2 for s in offsets])
    residual, blind = values - quadratic @ prior.ravel(), null_space(affine.T).T
    change = np.linalg.pinv(blind @ quadratic) @ blind @ residual
    gradient = np.linalg.lstsq(affine, residual - quadratic @ change)[0][1:]
    return gradient, prior + change.reshape(N, N)


@pytest.mark.parametrize("num_points", range(N + 1, FULL + 1))
def test_classic_is_the_interpolant_of_least_change(num_points):
    optimizer = dfno.Optimizer(np.zeros(N), model="classic", num_points=num_points, radius_init=0.5)
    prior, sizes = np.zeros((N, N)), set()
    for _ in range(num_points + 3):
        optimizer.tell([bumpy(x) for x in optimizer.ask()])
        result, archive = optimizer.result, optimizer.state._run.samples
        if result.nit:
            points, values = archive.points[archive.used], archive.values[archive.used]
            gradient, hessian = least_change_interpolant(points - result.x, values, prior)
            assert_allclose(result.gradient, gradient, atol=1e-5)
            assert_allclose(result.hessian, hessian, atol=1e-5)
            prior = result.hessian
            sizes.add(len(points))
    assert max(sizes) == num_points


def test_the_adaptive_model_and_metric_learn_a_quadratic():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(N, N)))[0]
    hessian = rotation @ np.diag([1.0, 30, 1000]) @ rotation.T
    optimizer = dfno.Optimizer(np.ones(N), radius_final=1e-10)
    while not optimizer.done:
        optimizer.tell([x @ hessian @ x / 2 for x in np.array(optimizer.ask()) - 0.3])
    ratios = np.linalg.eigvals(np.linalg.solve(hessian, optimizer.result.hessian))
    assert_allclose(ratios, 1, atol=0.2)

    region = optimizer.state._run.shape
    assert_allclose(region.axes @ region.inverse_axes, np.eye(N), atol=1e-10)
    assert np.linalg.det(region.axes) == pytest.approx(1)
    axes = region.scale[:, None] * region.axes
    assert np.linalg.cond(axes.T @ hessian @ axes) < 3


@pytest.mark.parametrize("penalty", [1e10, 1e30])
def test_penalties_are_left_out_though_noise_hides_every_other_rise(penalty, x64):
    optimizer = dfno.Optimizer(np.zeros(N), radius_init=0.5)
    run = drive(optimizer, bumpy, rounds=6).state._run
    samples, prior = run.samples, run.model._replace(noise=100.0)
    is_penalty = samples.values == samples.values[samples.used].max()
    samples = samples._replace(values=np.where(is_penalty, penalty, samples.values))
    _, used = screen(samples, np.ones(len(is_penalty)), prior, adaptive=True)
    assert used.tolist() == (samples.used & ~is_penalty).tolist()
