"""The largest dual steps with which the total variation solver converges."""

from mssim_torch.kernels.conditioning import eager
from mssim_torch.kernels.conditioning.spec import Operands, Plan, Result, overlap
from mssim_torch.runtime.dispatch import Operation

__all__ = ["Operands", "Plan", "condition", "overlap"]


def _obstacle(backend: str, operands: Operands, plan: Plan) -> str | None:
    return "takes no volumes" if operands.weights.dim() > 4 else None


condition: Operation[Operands, Plan, Result] = Operation(
    __name__, eager.run, ("triton",), _obstacle, auxiliary=True
)
