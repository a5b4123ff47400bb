"""Filter groups of similar patches together, and average them back."""

import math
from itertools import product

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
    dims = noisy.dim() - 1
    side = round((len(noise) / len(noisy)) ** (1 / dims))
    bell = torch.kaiser_window(side, False, 2.0, dtype=torch.float64, device="cpu")
    taps = (bell / bell.sum()).tolist()
    weights = tuple(map(math.prod, product(taps, repeat=dims)))
    taper = constant_tensor(weights, noisy.dtype, noisy.device).view([side] * dims)
    sums, cover = _operation(Operands(noisy, pilot, corners, noise, taper), plan)
    cover = F.pad(cover, (side - 1, 0) * dims)
    for axis in range(dims):
        cover = correlate_by_shifts(cover, taps, axis)
    return sums.div_(cover)
