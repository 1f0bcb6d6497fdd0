"""The losses of least squares, as SciPy defines them. This works on NumPy arrays too.

Each is a function of z, a residual's square in units of `loss_scale`, with slope 1 at 0.
"""

from jax import Array

from dfno_jax._core.numerics import namespace, number

LOSSES = ("linear", "huber", "soft_l1", "cauchy")


def _of_square(z: Array, name: str) -> tuple[Array, Array, Array]:
    """The loss and its slope in z, and half its second derivative in the residual."""
    xp = namespace(z)
    if name == "huber":
        root = xp.sqrt(z.clip(min=1))
        return xp.where(z <= 1, z, 2 * root - 1), 1 / root, number(z <= 1, z)
    if name == "soft_l1":
        root = xp.sqrt(1 + z)
        return 2 * z / (1 + root), 1 / root, root**-3
    return xp.log1p(z), 1 / (1 + z), (1 - z) / (1 + z) / (1 + z)


def _squares(residuals: Array, scale: Array) -> Array:
    scale = namespace(residuals, scale).broadcast_to(scale[..., None], residuals.shape)
    return (residuals / scale) ** 2


def total_loss(residuals: Array, scale: Array, name: str) -> Array:
    """The objective, from the residuals along the last axis."""
    if name == "linear":
        return (residuals * residuals).sum(axis=-1)
    losses = _of_square(_squares(residuals, scale), name)[0]
    return scale**2 * losses.sum(axis=-1)


def loss_weights(residuals: Array, scale: Array, name: str) -> tuple[Array, Array]:
    """Each residual's weight in the gradient, and in the Hessian. For squares both are 1."""
    if name == "linear":
        ones = namespace(residuals).ones_like(residuals)
        return ones, ones
    return _of_square(_squares(residuals, scale), name)[1:]
