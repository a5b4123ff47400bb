"""Block matching, which forms the groups that `groups` filters."""

from torch import Tensor

from mssim_torch.kernels.matching import eager
from mssim_torch.kernels.matching.spec import Operands, Plan, Result
from mssim_torch.runtime.dispatch import Operation

__all__ = ["match"]

_operation: Operation[Operands, Plan, Result] = Operation(
    __name__, eager.run, ("numba",), auxiliary=True
)


def match(
    planes: Tensor, *, side: int, stride: int, reach: int, count: int, backend: str
) -> Tensor:
    """The corners of each group's members, as `spec.py` describes them."""
    return _operation(Operands(planes), Plan(side, stride, reach, count, backend)).corners
