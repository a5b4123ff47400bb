"""Filter groups of similar patches together, and average them back."""

import torch
import torch.nn.functional as F
from torch import Tensor

from mssim_torch.kernels.filters import correlate_by_shifts
from mssim_torch.kernels.groups import eager
from mssim_torch.kernels.groups.spec import Operands, Plan, Result
from mssim_torch.runtime.dispatch import Operation
from mssim_torch.runtime.tensors import constant_tensor

__all__ = ["Plan", "filter_groups"]

_operation: Operation[Operands, Plan, Result] = Operation(
    __name__, eager.run, ("numba",), auxiliary=True
)


def filter_groups(
    noisy: Tensor, pilot: Tensor, corners: Tensor, noise: Tensor, plan: Plan
) -> Tensor:
    """The weighted mean of all estimates of each pixel. `spec.py` describes the arguments."""
    side = round((len(noise) / len(noisy)) ** 0.5)
    bell = torch.kaiser_window(side, False, 2.0, dtype=torch.float64, device="cpu")
    taps = (bell / bell.sum()).tolist()
    taper = constant_tensor(tuple(a * b for a in taps for b in taps), noisy.dtype, noisy.device)
    operands = Operands(noisy, pilot, corners, noise, taper.view(side, side))
    sums, cover = _operation(operands, plan)
    cover = F.pad(cover, (side - 1, 0, side - 1, 0))
    for axis in (0, 1):
        cover = correlate_by_shifts(cover, taps, axis)
    return sums.div_(cover)
