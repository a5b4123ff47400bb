"""The largest dual steps with which the total variation solver converges."""

from mssim_torch.kernels.conditioning import eager
from mssim_torch.kernels.conditioning.spec import Operands, Plan, Result, overlap
from mssim_torch.runtime.dispatch import Operation

__all__ = ["Operands", "Plan", "condition", "overlap"]

condition: Operation[Operands, Plan, Result] = Operation(
    __name__, eager.run, ("triton",), auxiliary=True
)
