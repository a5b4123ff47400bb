"""What a `data_range` means, and the warnings for one that seems to mean something else."""

import math

import torch
from torch import Tensor

from mssim_torch.functional import checks
from mssim_torch.functional.checks import DataRange
from mssim_torch.runtime.errors import warn_the_caller
from mssim_torch.runtime.modes import is_variable
from mssim_torch.runtime.tensors import widest_float, widest_on

# As shares of the range. Standardised images stay below the first, and those in 0-100 do not.
# Below the second, SSIM's constants drown the images, and any two score about 1.
FAR_ABOVE = 10.0
FAR_BELOW = 0.01
_INTEGER_RANGES = {torch.uint8: 255.0, torch.uint16: 65535.0}


def given_range(data_range: DataRange, input: Tensor, dims: int) -> float | Tensor:
    """A number, or a tensor on the input's device: `(N,)` for images, or `(N, C)` for planes.

    `dims` counts the input's spatial axes.
    """
    count = input.shape[0] if input.dim() > dims + 1 else 1
    if checks.is_number(data_range):
        if is_variable(data_range) and 0 < data_range < math.inf:
            # As a constant of the plan, each new value would be compiled again.
            return input.new_ones(count, dtype=widest_float(input.device)) * data_range
        return checks.number("data_range", data_range)
    if isinstance(data_range, Tensor) and _is_one_per_channel(data_range, input, dims):
        checks.numbers_or_tensor("data_range", data_range)
        ranges = checks.batched(data_range.detach(), dims, input).flatten(1)
        return widest_on(ranges, input.device).expand(count, -1)
    _check_not_bounds(data_range, count)
    per_image = checks.per_image("data_range", data_range, count, input.device)
    if isinstance(data_range, Tensor) and not torch.compiler.is_compiling():
        _warn_if_ambiguous(data_range, input, dims)
    return per_image


def _warn_if_ambiguous(ranges: Tensor, input: Tensor, dims: int) -> None:
    """One for each image, in a shape that would broadcast to the channels if they were as many."""
    if dims < ranges.dim() < input.dim() and ranges.numel() > 1:
        clear = (len(ranges), *[1] * (input.dim() - 1))
        axes = ",".join(["N", *["1"] * (input.dim() - 1)])
        warn_the_caller(
            f"data_range of shape {tuple(ranges.shape)} is taken as one for each image, but as one "
            f"for each channel in a batch with as many images as channels. Pass it as ({axes}), "
            f"here {clear}."
        )


def _is_one_per_channel(ranges: Tensor, input: Tensor, dims: int) -> bool:
    """Whether it broadcasts to the input's planes as in torch, and varies within an image."""
    if not dims < ranges.dim() <= input.dim() or not checks.broadcasts(ranges, input):
        return False
    channel_axes = range(1 if input.dim() > dims + 1 else 0, input.dim() - dims)
    sizes = [1] * (input.dim() - ranges.dim()) + list(ranges.shape)
    return math.prod(sizes[-dims:]) == 1 and any([sizes[axis] > 1 for axis in channel_axes])


def _check_not_bounds(data_range: object, count: int) -> None:
    """Other libraries take a pair for the least and the greatest value. Here it is two ranges."""
    if not checks.is_sequence(data_range) or len(data_range) != 2:
        return
    low, high = data_range
    if not (checks.is_number(low) and checks.is_number(high)):
        return
    if count != 2 or min(low, high) <= 0:
        raise ValueError(
            f"data_range must be positive: a number, one per image ({count}), or a tensor that "
            f"broadcasts to the channels, got {data_range!r}. If those are the least and the "
            f"greatest value, pass their difference, data_range={abs(high - low)}"
        )
    if isinstance(data_range, tuple) and not torch.compiler.is_compiling():
        warn_the_caller(
            f"data_range={data_range!r} is taken as one range for each of the two images. If those "
            f"are the least and the greatest value, pass their difference, "
            f"data_range={abs(high - low)}. If not, pass a list."
        )


def implied_range(first: torch.dtype, second: torch.dtype) -> float:
    if all([dtype.is_floating_point or dtype == torch.bool for dtype in (first, second)]):
        return 1.0
    if first == second and first in _INTEGER_RANGES:
        return _INTEGER_RANGES[first]
    raise ValueError(
        f"data_range is needed for images of dtype {first} and {second}: bring both to "
        "one scale and pass its range, such as data_range=255"
    )
