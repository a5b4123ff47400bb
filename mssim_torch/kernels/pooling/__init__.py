"""Pooling weights (Bruni, Vitulano and Wang): 1 - the correlation of luminance and contrast."""

from torch import Tensor

from mssim_torch.kernels.pooling import eager
from mssim_torch.kernels.pooling.spec import Operands, Plan, Pooling, obstacle
from mssim_torch.runtime import closed_form
from mssim_torch.runtime.closed_form import Backward, Gradients, Outputs, Recipe
from mssim_torch.runtime.dispatch import Operation

__all__ = ["Operands", "Plan", "Pooling", "weights"]

_operation = Operation(__name__, eager.run, ("numba", "triton"), obstacle)
_gradient = Operation(__name__, eager.run, ("numba",), obstacle, auxiliary=True)


def weights(operands: Operands, plan: Plan) -> Tensor:
    """A weight for each pixel, differentiable."""
    return closed_form.evaluate(_RECIPE, operands, plan).value


def _fused(
    operands: Operands, plan: Plan, want_images: bool, _: bool
) -> tuple[Outputs, Backward[Operands]]:
    def differentiate(saved: Operands, upstream: Tensor) -> Gradients:
        return Gradients(_gradient.run(saved._replace(upstream=upstream), plan).weights)

    return Outputs(_operation.run(operands, plan).weights), differentiate


def _composed(operands: Operands, plan: Plan) -> Outputs:
    return Outputs(eager.weights_of(operands, plan))


_RECIPE = Recipe(_fused, _composed)
