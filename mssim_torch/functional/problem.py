"""A pair of images with their options, checked and ready for the kernels."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mssim_torch.functional import checks
from mssim_torch.functional import looks as first_looks
from mssim_torch.functional.looks import Looks, value_range
from mssim_torch.functional.options import (
    Options,
    PerChannel,
    PoolingOptions,
    checked_channel_weights,
    plan_for,
)
from mssim_torch.kernels.erosion import window_weights
from mssim_torch.kernels.filters import differentiable_blur
from mssim_torch.kernels.pooling import Pooling, pooled_weights
from mssim_torch.kernels.pyramid import (
    block_mean,
    halve,
    halve_pair,
    masked_mean,
    means_need_float64,
)
from mssim_torch.kernels.reduction import Sums, weighted_mean
from mssim_torch.kernels.ssim.formula import thinned
from mssim_torch.kernels.ssim.gradient import differentiable_pass
from mssim_torch.kernels.ssim.spec import Operands, Plan, kept_windows
from mssim_torch.runtime.errors import warn_the_caller
from mssim_torch.runtime.modes import is_cheap_to_read
from mssim_torch.runtime.operations import IN_FLOAT32, chosen_backend
from mssim_torch.runtime.tensors import ceil_div, constant_tensor, replaced, working_dtype
from mssim_torch.window import Window, centres, gaussian_taps, pad

_MOST_COLOURS = 4
_AS_A_VIDEO = "If this is a video, pass spatial_dims=2 to score it frame by frame"


class Problem(NamedTuple):
    """All tensors but `ranges` have the axes `(N, C, *spatial)` and one value per pixel."""

    x: Tensor
    y: Tensor
    weight: Tensor | None
    mask: Tensor | None
    ranges: Tensor | None
    plan: Plan

    def but(self, **changes: object) -> "Problem":
        return Problem(*replaced(self, Problem._fields, changes))

    def dtype(self) -> torch.dtype:
        """That of its results."""
        return torch.float32 if self.plan.is_widened else working_dtype(self.x, self.y)

    def narrowed(self, result: Tensor) -> Tensor:
        """A pass's result in that dtype."""
        return result.float() if self.plan.is_widened else result

    def for_pyramid(self) -> "Problem":
        """This problem in float64, if float32 cannot hold the means of its blocks."""
        unit = self.plan.data_range if self.ranges is None else self.ranges
        # Stand-ins run those backends on CPU tensors.
        has_float64 = chosen_backend(self.plan.backend, self.x) not in IN_FLOAT32
        if not (has_float64 and means_need_float64(self.x, self.y, self.mask, unit)):
            return self
        return self.but(x=self.x.double(), y=self.y.double(), plan=self.plan.but(is_widened=True))

    def pixels(self) -> Operands:
        """Its tensors as they are."""
        return Operands(self.x, self.y, self.weight, self.mask, self.ranges)

    def operands(self) -> Operands:
        """The kernels' view, with weight and mask merged into one weight per window."""
        weight = self.weight
        if weight is not None:
            weight = centres(weight, self.plan.window, self.x.shape)
        if self.mask is not None and self.plan.renormalize:
            counts = centres(self.mask, self.plan.window, self.x.shape)
            weight = counts if weight is None else torch.where(counts, weight, 0)
        elif self.mask is not None:
            weight = window_weights(
                self.mask, weight, window=self.plan.window, backend=self.plan.backend
            )
        return Operands(self.x, self.y, weight, self.mask, self.ranges)

    def windows_per_plane(self) -> int:
        return _window_count(self.plan, self.x.shape)

    def is_weighted(self) -> bool:
        return self.weight is not None or self.mask is not None

    def averaging(self, shape: Sequence[int]) -> Plan:
        """For images of `shape`, the plan for Σ w·(1 - SSIM), or with no weight for its mean."""
        if self.is_weighted():
            return self.plan
        return self.plan.but(scale=1 / _window_count(self.plan, shape))

    def plane_sums(self) -> Sums:
        """The value of `averaging`, and Σ w if there is a weight, each `(N, C)`."""
        total, mass = differentiable_pass(*self.operands(), plan=self.averaging(self.x.shape))
        return Sums(self.narrowed(total), mass if mass is None else self.narrowed(mass))

    def map(self) -> Tensor:
        """Each window's SSIM times its weight."""
        operands = self.operands()
        values = differentiable_pass(
            *operands.but(weight=None), plan=self.plan.but(output="map")
        ).value
        return self.weighted_map(values, operands.weight)

    def weighted_map(self, values: Tensor, weight: Tensor | None) -> Tensor:
        """A pass's map times the windows' weights, without those that are spare or stepped over."""
        values = self.narrowed(thinned(values, self.plan))
        values = values if weight is None else values * thinned(weight, self.plan).to(values.dtype)
        for axis, kept in enumerate(kept_windows(self.plan)):
            if self.plan.window.spare()[axis] and kept.stride == 1:
                values = values.narrow(axis + 2, 1, values.shape[axis + 2] - 1)
        return values

    def shrunk(self, factor: int = 2) -> "Problem":
        """This problem on the means of blocks. For 2 it is the next scale of a pyramid.

        If it renormalises, the means are over the unmasked pixels.
        """
        dtype = working_dtype(self.x, self.y)
        mask = self.mask if self.plan.renormalize else None
        if factor == 2:
            x, y = halve_pair(self.x, self.y, dtype, self.plan.backend, mask)
        else:
            x, y = (
                masked_mean(self.x, mask, factor, dtype),
                masked_mean(self.y, mask, factor, dtype),
            )
        return self.shrunk_to(x, y, factor)

    def shrunk_to(self, x: Tensor, y: Tensor, factor: int) -> "Problem":
        """`shrunk`, given the images' means.

        A block is unmasked if all its pixels are, or when renormalising, if any is.
        """
        weight = None if self.weight is None else self._means(self.weight, factor, x.dtype)
        mask = self.mask
        if mask is not None and self.plan.renormalize:
            mask = self._means(mask, factor, x.dtype) > 0
        elif mask is not None:
            mask = self._means(mask, factor, torch.bool)
        return Problem(x, y, weight, mask, self.ranges, self.plan)

    def _means(self, values: Tensor, factor: int, dtype: torch.dtype) -> Tensor:
        if factor == 2:
            return halve(values, dtype, self.plan.backend)
        return block_mean(values, factor, dtype)


def _window_count(plan: Plan, shape: Sequence[int]) -> int:
    """Of a plane, for a plan that sums them."""
    pairs = zip(plan.window.map_shape(shape)[2:], kept_windows(plan), strict=True)
    return math.prod([ceil_div(count - first, stride) for count, (first, stride) in pairs])


def prepare(
    input: Tensor,
    target: Tensor,
    options: Options,
    scales: int = 1,
    reduction: str | None = None,
    looks: Looks | None = None,
) -> Problem:
    """Check everything. The arguments after `options` serve only warnings.

    Args:
        scales: how many the mask must leave windows at.
        reduction: of the images' scores, or None for a map.
        looks: a module's own, in place of the process's.
    """
    input, target = checks.broadcast_pair(input, target, options.spatial_dims)
    dims = checks.spatial_rank("input", input, options.spatial_dims)
    plan = plan_for(options, dims)
    _check_size(input.shape, plan.window, options.spatial_dims is None)
    if options.spatial_dims is None and not torch.compiler.is_compiling():
        _warn_if_a_video(input.shape, plan.window)
    x, y = checks.batched(input, dims), checks.batched(target, dims)
    mask, weight = options.mask, options.weight
    if mask is not None:
        checks.pixel_mask(mask, input)
        mask = checks.batched(mask, dims, input)
    if weight is not None:
        weight = checks.native(checks.batched(checks.pixel_weight(weight, input), dims, input))
        if reduction not in (None, "weighted_mean") and not torch.compiler.is_compiling():
            _warn_if_one_per_image(weight)
    if options.channel_weights is not None:
        by_channel = _by_channel(options.channel_weights, input, dims, working_dtype(x, y))
        weight = by_channel if weight is None else weight.to(by_channel.dtype) * by_channel
    if weight is None and plan.window.has_spare():  # a weight of 0 leaves the spare windows out
        weight = x.new_ones([1] * x.dim(), dtype=torch.float32)
    data_range = value_range(options.data_range, input, target, dims, options.mask, looks=looks)
    ranges = None
    if isinstance(data_range, Tensor):
        ranges = data_range
    elif data_range != 1:
        plan = plan.but(data_range=data_range)
    if mask is not None and options.mask_mode == "renormalize":
        plan = plan.but(renormalize=True)
    problem = Problem(checks.native(x), checks.native(y), weight, mask, ranges, plan)
    if not torch.compiler.is_compiling():
        (looks or first_looks.process).at_digits(problem.pixels(), plan)
    if options.downsample and (factor := downsampling_factor(x.shape[2], x.shape[3])) > 1:
        problem = problem.for_pyramid().shrunk(factor)
        _check_size(problem.x.shape, plan.window, False, " after downsampling")
    if mask is not None and not plan.renormalize and not torch.compiler.is_compiling():
        assert problem.mask is not None
        (looks or first_looks.process).at_coverage(
            mask, problem.mask, problem.x.shape, plan.window, scales
        )
    return problem


def _by_channel(given: PerChannel, input: Tensor, dims: int, dtype: torch.dtype) -> Tensor:
    """Channel weights as a weight. Of several axes after N, the one of their length has them."""
    weights = checked_channel_weights(given)
    assert weights is not None
    shape = [1] * max(input.dim(), dims + 2)
    lengths = list(input.shape[1 if input.dim() > dims + 1 else 0 : -dims]) or [1]
    fitting = [axis for axis, length in enumerate(lengths, start=1) if length == len(weights)]
    if len(weights) > 1:
        if not fitting:
            channels = " or ".join([str(length) for length in lengths])
            raise ValueError(
                f"channel_weights must be a number or one per channel ({channels}), got {weights}"
            )
        if len(fitting) > 1:
            raise ValueError(
                f"channel_weights fit the axes {fitting} of the shape {tuple(input.shape)}. Pass "
                "them as weight, in a shape that broadcasts along the channels"
            )
        shape[fitting[0]] = len(weights)
    return checks.batched(constant_tensor(weights, dtype, input.device).view(shape), dims, input)


def pooled(problem: Problem, kind: str, own: PoolingOptions) -> Problem:
    """With each window weighted as for SSIM_ρ or SSIM_cos."""
    sizes = own.checked(kind)
    if problem.x.dim() != 4:
        raise ValueError(
            f"pooled SSIM needs 2 spatial axes, got input of shape {tuple(problem.x.shape)}"
        )
    images = problem.x if own.weights_from == "input" else problem.y
    images = images.detach() if own.detach_weights else images
    plan = problem.plan
    dtype = working_dtype(problem.x, problem.y)
    mask = problem.mask
    if mask is not None and plan.renormalize:
        images = _filled(images.to(dtype), mask)
        mask = None
    pooling = Pooling(sizes.centred, sizes.block, sizes.samples, sizes.step, plan.data_range, dtype)
    weights, _ = pooled_weights(images, mask, problem.ranges, pooling=pooling, backend=plan.backend)
    if problem.weight is not None:
        weights = weights * problem.weight.to(weights.dtype)
    return problem.but(weight=weights)


def _filled(images: Tensor, mask: Tensor) -> Tensor:
    """Each hole gets the mean of its unmasked neighbours. As black, it would pass for contrast."""
    box = Window((gaussian_taps(3, None),) * 2, "zeros")
    known = torch.where(mask, images, 0)
    present = mask.to(images.dtype).expand(-1, -1, *images.shape[2:])
    sums, shares = [
        differentiable_blur(pad(each, box), window=box).value for each in (known, present)
    ]
    return torch.where(mask, known, weighted_mean(sums, shares))


def with_axes_of(input: Tensor, target: Tensor, values: Tensor) -> Tensor:
    """A map `(N, C, *windows)` with the leading axes of the user's images."""
    if input.dim() == target.dim() == values.dim():
        return values
    dims = values.dim() - 2
    leading = torch.broadcast_tensors(input, target)[0].shape[:-dims]
    return values.reshape(*leading, *values.shape[2:])


def downsampling_factor(height: int, width: int) -> int:
    """That of Wang's `ssim.m`."""
    return (min(height, width) + 128) // 256


def _check_size(shape: Sequence[int], window: Window, guessed: bool, when: str = "") -> None:
    """Refuse images that are smaller than the window, or that seem to be channels-last."""
    sizes = window.sizes()
    dims = len(window.taps)
    if min(shape[-dims:]) >= max(sizes):
        return
    spatial = tuple(shape[-dims:])
    if guessed:
        advice = f". If the images really are that narrow, pass spatial_dims={dims}"
        checks.channels_first("input", shape, sizes, advice)
    least = tuple(window.least_sizes())
    if any(have < need for have, need in zip(spatial, least, strict=True)):
        advice = 'Pass a smaller window_size or fewer taps, or padding="replicate"'
        if guessed and dims == 3 and spatial[0] < least[0]:
            advice = f"{_AS_A_VIDEO}. If it is a volume: {advice.lower()}"
        raise ValueError(
            f"images of size {spatial}{when} are smaller than the window allows: window_size "
            f"{tuple(sizes)} with padding={window.padding!r} needs at least {least}. {advice}"
        )


def check_depth(problem: Problem, weights: Sequence[float]) -> None:
    """Refuse images that are too small for so many scales, and suggest weights that fit."""
    window = problem.plan.window
    spatial = tuple(problem.x.shape[2:])
    scales = len(weights)
    while any(have < need for have, need in zip(spatial, window.least_sizes(scales), strict=True)):
        scales -= 1
    if scales < len(weights):
        kept = weights[:scales] if any(weights[:scales]) else [1.0] * scales
        advice = tuple(round(weight / sum(kept), 4) for weight in kept)
        raise ValueError(
            f"images of size {spatial} are too small for {len(weights)} scales, which need at "
            f"least {tuple(window.least_sizes(len(weights)))}. Pass scale_weights={advice}, the "
            f"first {scales} renormalised, or a smaller window_size"
        )


def _warn_if_a_video(shape: Sequence[int], window: Window) -> None:
    """Five axes are taken for a volume, and `(N,T,3,H,W)` would be blurred across its colours."""
    if len(shape) < 5:
        return
    depth, height, width = shape[2:]
    deep, down, _ = window.sizes()
    looks_like_colours = depth <= _MOST_COLOURS < min(height, width)
    if looks_like_colours and depth <= deep == down > 1:
        warn_the_caller(
            f"input of shape {tuple(shape)} is taken as a volume, and blurred across its {depth} "
            f"slices. {_AS_A_VIDEO}. If it is a volume, pass spatial_dims=3."
        )


def _warn_if_one_per_image(weight: Tensor) -> None:
    """Each image's score is divided by the sum of its own weights, so such a weight cancels."""
    if weight.shape[0] < 2 or weight.stride(0) == 0:
        return
    if is_cheap_to_read(weight):
        values = weight.detach()
        firsts = values[(slice(None),) + (slice(1),) * (values.dim() - 1)]
        # The cheap test first: nearly all other weights fail it.
        is_cancelled = bool((firsts != firsts[0]).any()) and bool((values[0] == firsts[0]).all())
        is_cancelled = is_cancelled and bool((values == firsts).all())
    else:
        is_cancelled = all(
            [n == 1 or weight.stride(i) == 0 for i, n in enumerate(weight.shape)][1:]
        )
    if is_cancelled:
        warn_the_caller(
            "weight varies only from image to image, but weights are normalised within each image, "
            'so all that counts is whether it is 0. Pass reduction="weighted_mean" to a score or a '
            "loss, which normalises them over the whole batch."
        )
