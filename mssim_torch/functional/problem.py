"""A pair of images with their options, checked and ready for the kernels."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mssim_torch.functional import checks
from mssim_torch.functional.options import Options, plan_for
from mssim_torch.functional.resample import block_mean, halve
from mssim_torch.functional.units import value_range
from mssim_torch.kernels.autograd import evaluate
from mssim_torch.kernels.plan import Operands, Plan, replaced, working_dtype
from mssim_torch.window import Window, centres, whole_windows


class Problem(NamedTuple):
    """All tensors but `ranges` have the axes `(N, C, *spatial)` and one value per pixel."""

    x: Tensor
    y: Tensor
    weight: Tensor | None
    mask: Tensor | None
    ranges: Tensor | None
    plan: Plan

    def but(self, **changes: Any) -> "Problem":
        return Problem(*replaced(self, Problem._fields, changes))

    def operands(self) -> Operands:
        """The kernels' view, with weight and mask merged into one weight per window."""
        weight = None if self.weight is None else centres(self.weight, self.plan.window)
        if self.mask is not None:
            whole = whole_windows(self.mask, self.plan.window)
            weight = whole if weight is None else torch.where(whole, weight, 0)
        return Operands(self.x, self.y, weight, self.mask, self.ranges)

    def windows_per_plane(self) -> int:
        return math.prod(self.plan.window.map_shape(self.x.shape)[2:])

    def plane_sums(self) -> tuple[Tensor, Tensor | None]:
        """Σ w·(1 - SSIM) and Σ w, each `(N, C)`. Unweighted, the mean of 1 - SSIM and None."""
        if self.weight is None and self.mask is None:
            return evaluate(self.operands(), self.plan.but(scale=1 / self.windows_per_plane()))
        return evaluate(self.operands(), self.plan)

    def map(self) -> Tensor:
        """Each window's SSIM times its weight."""
        operands = self.operands()
        values = evaluate(operands.but(weight=None), self.plan.but(output="map"))[0]
        return values if operands.weight is None else values * operands.weight.to(values.dtype)

    def shrunk(self, factor: int) -> "Problem":
        dtype = working_dtype(self.x, self.y)
        return self._at_scale(
            block_mean(self.x, factor, dtype), block_mean(self.y, factor, dtype), factor
        )

    def halved(self) -> tuple["Problem", "Problem"]:
        """This problem, to be evaluated once, and the next scale of a pyramid."""
        dtype = working_dtype(self.x, self.y)
        (x, coarse_x), (y, coarse_y) = halve(self.x, dtype), halve(self.y, dtype)
        return self.but(x=x, y=y), self._at_scale(coarse_x, coarse_y, 2)

    def _at_scale(self, x: Tensor, y: Tensor, factor: int) -> "Problem":
        weight = None if self.weight is None else block_mean(self.weight, factor, x.dtype)
        mask = None if self.mask is None else block_mean(self.mask, factor, torch.bool)
        return self.but(x=x, y=y, weight=weight, mask=mask)


def prepare(input: Tensor, target: Tensor, options: Options) -> Problem:
    checks.pair(input, target)
    checks.spatial_dims(options.spatial_dims)
    dims = checks.spatial_rank("input", input, options.spatial_dims)
    plan = plan_for(options, dims)
    _check_size(input.shape, plan.window, options.spatial_dims is None)
    x, y = checks.batched(input, dims), checks.batched(target, dims)
    mask, weight = options.mask, options.weight
    if mask is not None:
        checks.pixel_mask(mask, input)
        mask = checks.batched(mask, dims)
    if weight is not None:
        checks.pixel_weight(weight, input)
        weight = checks.native(checks.batched(weight, dims))
    data_range, ranges = value_range(options.data_range, x, y, mask), None
    if isinstance(data_range, Tensor):
        ranges = data_range
    elif data_range != 1:
        plan = plan.but(data_range=data_range)
    problem = Problem(checks.native(x), checks.native(y), weight, mask, ranges, plan)
    if options.downsample and (factor := (min(x.shape[2], x.shape[3]) + 128) // 256) > 1:
        problem = problem.shrunk(factor)
        _check_size(problem.x.shape, plan.window, False, " after downsampling")
    return problem


def least_size(taps: int, padding: str) -> int:
    return taps if padding == "valid" else taps // 2 + 1 if padding == "reflect" else 1


def _check_size(shape: Sequence[int], window: Window, guessed: bool, when: str = "") -> None:
    sizes, dims = window.sizes(), len(window.taps)
    if min(shape[-dims:]) >= max(sizes):
        return
    spatial = tuple(shape[-dims:])
    channels_last = len(shape) > dims and shape[-1] <= 4 and shape[-1] < sizes[-1]
    if guessed and channels_last and min(shape[-dims - 1 : -1]) >= max(sizes[-1], 5):
        raise ValueError(
            f"input of shape {tuple(shape)} looks channels-last, but channels must come before the "
            f"spatial axes: pass input.movedim(-1, {-dims - 1}) and the same for target. "
            f"If the images really are {shape[-1]} wide, pass spatial_dims={dims}"
        )
    least = tuple([least_size(taps, window.padding) for taps in sizes])
    if any(have < need for have, need in zip(spatial, least, strict=True)):
        raise ValueError(
            f"images of size {spatial}{when} are smaller than the window allows: window_size "
            f"{tuple(sizes)} with padding={window.padding!r} needs at least {least}. "
            'Pass a smaller window_size, or padding="replicate"'
        )
