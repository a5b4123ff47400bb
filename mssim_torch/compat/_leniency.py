"""What the peers accept and the native functions refuse."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mssim_torch.functional import checks
from mssim_torch.functional.checks import DataRange
from mssim_torch.runtime.modes import is_cheap_to_read, is_variable, needs_gradient
from mssim_torch.runtime.tensors import working_dtype

# In place of 0: too small to change a score, but a blank window gives 1 and not NaN.
_LEAST_K = 1e-8
_LEAST_RANGE = 1e-6


def constants(k: Sequence[float]) -> tuple[float, float]:
    """K1 and K2, which may be 0."""
    k = k.tolist() if hasattr(k, "tolist") else k
    if not checks.is_sequence(k) or len(k) != 2:
        raise ValueError(f"K must be a pair of numbers (K1, K2), got {k!r}")
    k1, k2 = [max(checks.number("K", each, zero=True), _LEAST_K) for each in k]
    return k1, k2


def ranged(x: Tensor, y: Tensor, data_range: DataRange) -> tuple[Tensor, Tensor, Any]:
    """Images and a native range that score as `data_range` does in a peer's formula.

    There it may be 0, have a gradient, or broadcast to the images' planes.
    """
    given = data_range.tolist() if isinstance(data_range, (np.generic, np.ndarray)) else data_range
    if isinstance(given, Tensor) and given.numel() == 1 and not needs_gradient(given):
        given = given.item() if is_cheap_to_read(given) else given
    if checks.is_number(given) or isinstance(given, bool):
        if 0 < abs(given) < math.inf:
            size = given if given > 0 else -given  # torch 2.6 cannot keep `abs` of a variable
            return x, y, size if is_variable(size) else float(size)
        given = x.new_full((), given, dtype=torch.float32)
    elif getattr(data_range, "ndim", 0) > 1:
        given = torch.as_tensor(data_range, device=x.device)
    if not isinstance(given, Tensor):
        return x, y, given
    dtype = working_dtype(x, y)
    unit = _for_planes(given, x).to(x.device, dtype)
    x, y = x.to(dtype), y.to(dtype)
    if x.numel():
        peak = torch.maximum(x.detach().abs().max(), y.detach().abs().max())
        unit = torch.where(unit == 0, _LEAST_RANGE * (peak + (peak == 0)), unit)
    return x / unit, y / unit, 1.0


def _for_planes(ranges: Tensor, images: Tensor) -> Tensor:
    """A flat list is one for each image, as in the native functions."""
    is_flat = ranges.dim() == 1
    shape = [1] * (images.dim() - ranges.dim())
    shape = [*ranges.shape, *shape] if is_flat else [*shape, *ranges.shape]
    fits = len(shape) == images.dim() and math.prod(shape[2:]) == 1
    if not fits or any([shape[i] not in (1, images.shape[i]) for i in (0, 1)]):
        raise ValueError(
            f"data_range must be a number, or broadcast to one for each image or channel of "
            f"{tuple(images.shape)}, got shape {tuple(ranges.shape)}"
        )
    return ranges.reshape(shape)


def from_array(array: np.ndarray) -> Tensor:
    """Without a copy, where torch can read the array as it is."""
    dtype = array.dtype.newbyteorder("=")
    if dtype != array.dtype or not array.flags.writeable or min(array.strides, default=0) < 0:
        array = array.astype(dtype, order="C")
    return torch.from_numpy(array)


def check_axes(name: str, images: Tensor, *shapes: str) -> None:
    """Each of `shapes` is written like "N,C,H,W"."""
    if images.dim() not in [shape.count(",") + 1 for shape in shapes]:
        needed = " or ".join([f"({shape})" for shape in shapes])
        raise ValueError(f"{name} must be {needed}, got {tuple(images.shape)}")
