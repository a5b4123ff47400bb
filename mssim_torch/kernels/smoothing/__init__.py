"""Gaussian blurs, for the local statistics that restorers steer by."""

import torch
from torch import Tensor

from mssim_torch.kernels.smoothing import eager
from mssim_torch.kernels.smoothing.spec import Operands, Plan
from mssim_torch.runtime.dispatch import Operation
from mssim_torch.window import gaussian_size, gaussian_taps, rounded_taps

__all__ = ["smooth"]


def _obstacle(backend: str, operands: Operands, plan: Plan) -> str | None:
    is_double = operands.images.dtype == torch.float64
    return "computes in float32" if backend == "triton" and is_double else None


_operation = Operation(__name__, eager.run, ("numba", "triton"), _obstacle, auxiliary=True)


def smooth(images: Tensor, sigma: float, backend: str) -> Tensor:
    """A Gaussian blur of `(N, C, H, W)` or `(N, C, D, H, W)` that repeats the border."""
    taps = tuple(rounded_taps(gaussian_taps(gaussian_size(sigma), sigma), images.dtype))
    if images.dim() == 4:
        return _operation(Operands(images), Plan(taps, taps, backend)).images
    slices = smooth(images.flatten(1, 2), sigma, backend).reshape(images.shape)
    # With each slice as one long row, the blur across slices is one down the columns.
    rows = _operation(Operands(slices.flatten(3)), Plan(taps, (1.0,), backend)).images
    return rows.reshape(images.shape)
