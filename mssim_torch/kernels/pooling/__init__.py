"""Pooling weights (Bruni, Vitulano and Wang): 1 - the correlation of luminance and contrast."""

from typing import Any

from torch import Tensor

from mssim_torch.kernels.pooling import eager
from mssim_torch.kernels.pooling.spec import Operands, Plan, Pooling, obstacle
from mssim_torch.runtime import handover
from mssim_torch.runtime.dispatch import Operation

__all__ = ["Operands", "Plan", "Pooling", "weights"]

_operation = Operation(__name__, eager.run, ("numba", "triton"), obstacle)
_gradient = Operation(__name__, eager.run, ("numba",), auxiliary=True)


def weights(operands: Operands, plan: Plan) -> Tensor:
    """A weight for each pixel, differentiable."""
    return handover.evaluate(_RECIPE, operands, plan)[0]


def _direct(operands: Operands, plan: Plan, want_images: bool, _: bool) -> Any:
    def deliver(saved: Operands, upstream: Tensor) -> handover.Gradients:
        return _gradient.run(saved._replace(upstream=upstream), plan).weights, None

    return (_operation.run(operands, plan).weights, None), deliver


def _composed(operands: Operands, plan: Plan) -> handover.Outputs:
    return eager.weights_of(operands, plan), None


_RECIPE = handover.Recipe(_direct, _composed)
