"""What an evaluation gives, and how it is modelled: one value, or outputs and their cost."""

from dfno_jax._core.forms.cost import Differentiated
from dfno_jax._core.forms.interface import Form
from dfno_jax._core.forms.loss import LOSSES, Loss
from dfno_jax._core.forms.outputs import Outputs, Tangent
from dfno_jax._core.forms.value import Value

__all__ = ["LOSSES", "Differentiated", "Form", "Loss", "Outputs", "Tangent", "Value"]
