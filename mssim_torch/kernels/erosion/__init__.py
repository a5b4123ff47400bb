"""Which windows lie wholly inside a mask."""

from torch import Tensor

from mssim_torch.kernels.erosion import eager
from mssim_torch.kernels.erosion.spec import Operands, Plan, Result
from mssim_torch.runtime.dispatch import Operation
from mssim_torch.window import Window

__all__ = ["window_weights"]

_operation: Operation[Operands, Plan, Result] = Operation(
    __name__, eager.run, ("triton",), auxiliary=True
)


def window_weights(mask: Tensor, weight: Tensor | None, window: Window, backend: str) -> Tensor:
    """Each window's `weight`, or True, and 0 where it holds a False pixel. Differentiable."""
    return _operation(Operands(mask, weight), Plan(window, backend)).weight
