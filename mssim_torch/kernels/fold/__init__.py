"""From a kernel's gradient to an image's: fold the padding back, scale, and add other terms."""

from torch import Tensor

from mssim_torch.kernels.fold import eager
from mssim_torch.kernels.fold.spec import Operands, Plan, obstacle
from mssim_torch.runtime.dispatch import Operation

__all__ = ["Operands", "Plan", "finish"]

_operation = Operation(__name__, eager.run, ("numba", "triton"), obstacle, auxiliary=True)


def finish(operands: Operands, plan: Plan) -> Tensor:
    return _operation.run(operands, plan).gradient
