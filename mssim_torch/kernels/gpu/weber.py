"""Weberized errors and their gradients in one launch.

for each block of 1024 pixels, which one program owns:
    error = T(x) - T(y)
    write the block's sum of weight · |error|^p, for `kernels.reduction` to add up
    write the slopes of that by x and by y
"""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from mssim_torch.kernels.weber import NEAR_LOG, RELATIVE, ErrorSums, Norm
from mssim_torch.runtime.gpu import launch
from mssim_torch.runtime.gpu.pixels import (
    Extent,
    Several,
    View,
    block_of_pixels,
    extent_of,
    of_plane,
    programs_for,
    read_block,
    write_block,
)
from mssim_torch.runtime.gpu.verify import Sample, random_like
from mssim_torch.runtime.tensors import constant_tensor

_BLOCK = 1024  # pixels of a program: eight for each thread, so that few sums are left to add
_RELATIVE = tl.constexpr(RELATIVE)
_NEAR_LOG = tl.constexpr(NEAR_LOG)


class _Constants(NamedTuple):
    """The first three serve unless there is a table with one for each channel."""

    a: float
    one_less_a: float  # taken before rounding to float32
    factor: float
    scale: float
    p: float
    floor: float


@triton.jit
def _expm1(v: tl.tensor) -> tl.tensor:
    """exp(v) - 1, by its series where the difference would lose digits."""
    series = tl.full(v.shape, 1.0, tl.float32)
    for k in tl.static_range(7):
        series = 1 + series * v * (1 / (8 - k))
    return tl.where(tl.abs(v) < 0.5, v * series, tl.exp(v) - 1)


@triton.jit
def _transform(values: tl.tensor, power: tl.tensor, floor: tl.tensor) -> Several:
    """T and its slope, where `power` is 1 - a."""
    lifted = tl.where(values < floor, floor, values)
    curve = tl.log(lifted)
    slope = 1 / lifted
    if power != 0:
        whole = tl.exp(curve * power)
        curve = _expm1(curve * power) if tl.abs(power) < _NEAR_LOG else whole
        slope *= whole * power
    return curve + (values - lifted) * slope, slope


@triton.jit
def _error(x: tl.tensor, y: tl.tensor, a: tl.tensor, power: tl.tensor, floor: tl.tensor) -> Several:
    """The error, its slope in x, and minus its slope in y."""
    error = x - y
    slope_x = tl.full(x.shape, 1.0, tl.float32)
    slope_y = slope_x
    if a == _RELATIVE:
        slope_x = 1 / tl.where(y < floor, floor, y)
        error *= slope_x
        slope_y = tl.where(y < floor, slope_x, slope_x + error * slope_x)
    elif a != 0:
        curve_x, slope_x = _transform(x, power, floor)
        curve_y, slope_y = _transform(y, power, floor)
        error = curve_x - curve_y
    return error, slope_x, slope_y


@triton.jit
def _step(error: tl.tensor, p: tl.tensor) -> tl.tensor:
    """|error|^p / error."""
    step = error
    if p != 2:
        size = tl.full(error.shape, 1.0, tl.float32)
        if p != 1:
            size = tl.exp(tl.log(tl.maximum(tl.abs(error), 1e-37)) * (p - 1))
        step = tl.where(error > 0, size, tl.where(error < 0, -size, error))
    return step


@triton.jit
def _sum_errors(
    x: View,
    y: View,
    weight: View,
    mask: View,
    floors: View,
    grad_x: View,
    grad_y: View,
    table: tl.tensor,
    sums: tl.tensor,
    extent: Extent,
    constants: _Constants,
    programs: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    """`sums` gets each program's, and if there is a weight or a mask, then each one's mass."""
    block = block_of_pixels(extent, BLOCK)
    plane = block.plane
    channels = extent.channels
    p = constants.p
    floor = tl.cast(constants.floor, tl.float32)
    a = constants.a
    power = tl.cast(constants.one_less_a, tl.float32)
    factor = constants.factor
    if table is not None:
        entry = table + plane % channels * 3
        a = tl.load(entry)
        power = tl.load(entry + 1)
        factor = tl.load(entry + 2)
    factor *= constants.scale
    if floors is not None:
        floor *= of_plane(floors, plane, channels)
    kept = block.inside
    if mask is not None:
        kept &= read_block(mask, block, channels, kept) != 0
    weights = kept.to(tl.float32)
    if weight is not None:
        weights = read_block(weight, block, channels, kept)
    xs = tl.where(kept, read_block(x, block, channels, kept), floor)
    ys = tl.where(kept, read_block(y, block, channels, kept), floor)

    error, slope_x, slope_y = _error(xs, ys, a, power, floor)
    step = _step(error, p) * weights
    tl.store(sums + tl.program_id(0), tl.sum(error * step, 0) * factor)
    if weight is not None or mask is not None:
        tl.store(sums + programs + tl.program_id(0), tl.sum(weights, 0))
    step *= factor * p
    if grad_x is not None:
        write_block(grad_x, block, channels, step * slope_x)
    if grad_y is not None:
        write_block(grad_y, block, channels, -step * slope_y)


def variant(*_: Tensor | None, norm: Norm, want_x: bool, want_y: bool) -> Hashable:
    return _needs_table(norm), want_x, want_y


def _needs_table(norm: Norm) -> bool:
    return len(norm.exponents) > 1 or len(norm.factors) > 1


def prepare(*like: Tensor, norm: Norm, want_x: bool, want_y: bool) -> Callable[..., ErrorSums]:
    x, _, weight, mask, _ = like
    shape = x.shape
    images, channels = shape[:2]
    programs = programs_for(shape, _BLOCK)
    table = _table(norm, channels, x.device) if _needs_table(norm) else None
    rows = 1 if weight is None and mask is None else 2
    term_shape = rows, images, channels, programs // (images * channels)
    a = norm.exponents[0]
    numbers = a, 1 - a, norm.factors[0], norm.scale, norm.p, norm.floor
    constants = _Constants._make(map(float, numbers))
    sum_errors = launch.Launcher(
        _sum_errors, programs, (extent_of(shape), constants, programs), (_BLOCK,)
    )

    def run(x: Tensor, *others: Tensor | None) -> ErrorSums:
        term = launch.empty(term_shape, torch.float32, x)
        grad_x = launch.empty(shape, torch.float32, x) if want_x else None
        grad_y = launch.empty(shape, torch.float32, x) if want_y else None
        sum_errors((x, *others, grad_x, grad_y), table, term)
        return ErrorSums(term, grad_x, grad_y)

    return run


def _table(norm: Norm, channels: int, device: torch.device) -> Tensor:
    """The first three of `_Constants` for each channel."""
    exponents, factors = (each * (channels // len(each)) for each in (norm.exponents, norm.factors))
    entries = [value for a, f in zip(exponents, factors, strict=True) for value in (a, 1 - a, f)]
    return constant_tensor(tuple(entries), torch.float32, device)


def sample(*like: Tensor | None, norm: Norm, **_: bool) -> Sample:
    """With a table, each channel takes another branch of the kernel."""
    *images, floors = like
    tensors = [random_like(each, [1, 4, 5, 7], seed) for seed, each in enumerate(images)]
    exponents = (0.0, 0.5, 1.0, RELATIVE) if _needs_table(norm) else (0.5,)
    changed = Norm(exponents, factors=(1.0,), scale=1.0, p=2.0, floor=0.5)
    return [*tensors, random_like(floors, [1])], {"norm": changed}
