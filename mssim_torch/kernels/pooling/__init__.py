"""Pooling weights (Bruni, Vitulano and Wang): 1 - the correlation of luminance and contrast."""

from torch import Tensor

from mssim_torch.kernels.pooling import eager
from mssim_torch.kernels.pooling.spec import Operands, Plan, Pooling, obstacle
from mssim_torch.runtime.dispatch import Operation

__all__ = ["Operands", "Plan", "Pooling", "weights"]

_operation = Operation(__name__, eager.run, ("numba", "triton"), obstacle)


def weights(operands: Operands, plan: Plan) -> Tensor:
    """A weight for each pixel, differentiable."""
    return _operation(operands, plan).weights
