"""Weberized errors and their gradients in one launch."""

from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl

from mssim_torch.kernels.weber import spec
from mssim_torch.kernels.weber.spec import Operands, Plan, Result
from mssim_torch.runtime.gpu import launch
from mssim_torch.runtime.gpu.pixels import (
    block_of_pixels,
    extent_of,
    of_plane,
    plane_of,
    pointer_to,
    programs_for,
    read,
)
from mssim_torch.runtime.gpu.verify import random_like
from mssim_torch.runtime.tensors import constant_tensor

_BLOCK = 1024
_RELATIVE, _NEAR_LOG = tl.constexpr(spec.RELATIVE), tl.constexpr(spec.NEAR_LOG)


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
    series = tl.full(v.shape, 1.0, tl.float32)
    for k in tl.static_range(7):
        series = 1 + series * v * (1 / (8 - k))
    return tl.where(tl.abs(v) < 0.5, v * series, tl.exp(v) - 1)


@triton.jit
def _transform(values: tl.tensor, power: tl.tensor, floor: tl.tensor) -> tl.tuple:
    """T and its slope, where `power` is 1 - a."""
    lifted = tl.where(values < floor, floor, values)
    curve, slope = tl.log(lifted), 1 / lifted
    if power != 0:
        whole = tl.exp(curve * power)
        curve = _expm1(curve * power) if tl.abs(power) < _NEAR_LOG else whole
        slope *= whole * power
    return curve + (values - lifted) * slope, slope


@triton.jit
def _error(
    x: tl.tensor, y: tl.tensor, a: tl.tensor, power: tl.tensor, floor: tl.tensor
) -> tl.tuple:
    """The error, its slope in x, and minus its slope in y."""
    error, slope_x = x - y, tl.full(x.shape, 1.0, tl.float32)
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
    x: tl.tuple,
    y: tl.tuple,
    weight: tl.tuple,
    mask: tl.tuple,
    floors: tl.tuple,
    grad_x: tl.tuple,
    grad_y: tl.tuple,
    table: tl.tensor,
    sums: tl.tensor,
    extent: tl.tuple,
    constants: tl.tuple,
    programs: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    plane, z, row, column, inside = block_of_pixels(extent, BLOCK)
    channels, p, floor = extent.channels, constants.p, tl.cast(constants.floor, tl.float32)
    a, power, factor = constants.a, tl.cast(constants.one_less_a, tl.float32), constants.factor
    if table is not None:
        entry = table + plane % channels * 3
        a, power, factor = tl.load(entry), tl.load(entry + 1), tl.load(entry + 2)
    factor *= constants.scale
    if floors is not None:
        floor *= of_plane(floors, plane, channels)
    kept = inside
    if mask is not None:
        kept &= read(plane_of(mask, plane, channels), z, row, column, inside) != 0
    weights = kept.to(tl.float32)
    if weight is not None:
        weights = read(plane_of(weight, plane, channels), z, row, column, kept)
    xs = tl.where(kept, read(plane_of(x, plane, channels), z, row, column, kept), floor)
    ys = tl.where(kept, read(plane_of(y, plane, channels), z, row, column, kept), floor)

    error, slope_x, slope_y = _error(xs, ys, a, power, floor)
    step = _step(error, p) * weights
    tl.store(sums + tl.program_id(0), tl.sum(error * step, 0) * factor)
    if weight is not None or mask is not None:
        tl.store(sums + programs + tl.program_id(0), tl.sum(weights, 0))
    step *= factor * p
    if grad_x is not None:
        at = pointer_to(plane_of(grad_x, plane, channels), z, row, column)
        tl.store(at, step * slope_x, mask=inside)
    if grad_y is not None:
        at = pointer_to(plane_of(grad_y, plane, channels), z, row, column)
        tl.store(at, -step * slope_y, mask=inside)


def variant(operands: Operands, plan: Plan, want_x: bool, want_y: bool) -> Any:
    return len(plan.exponents) > 1 or len(plan.factors) > 1, want_x, want_y


def run(operands: Operands, plan: Plan, want_x: bool, want_y: bool) -> Result:
    x, table = operands.x, None
    (images, channels), programs = x.shape[:2], programs_for(x.shape, _BLOCK)
    if variant(operands, plan, want_x, want_y)[0]:
        table = _table(plan, channels, x.device)
    rows = 1 if operands.weight is None and operands.mask is None else 2
    term = launch.empty((rows, images, channels, programs // (images * channels)), torch.float32, x)
    gradients = [
        launch.empty(x.shape, torch.float32, x) if want else None for want in (want_x, want_y)
    ]
    a = plan.exponents[0]
    constants = _Constants._make(
        map(float, (a, 1 - a, plan.factors[0], plan.scale, plan.p, plan.floor))
    )
    views = map(launch.view_of, (*operands, *gradients))
    arguments = *views, table, term, extent_of(x.shape), constants, programs
    launch.start(_sum_errors, programs, x.device, arguments, (_BLOCK,))
    return Result(term, *gradients)


def _table(plan: Plan, channels: int, device: torch.device) -> Any:
    exponents, factors = (each * (channels // len(each)) for each in (plan.exponents, plan.factors))
    entries = [value for a, f in zip(exponents, factors, strict=True) for value in (a, 1 - a, f)]
    return constant_tensor(tuple(entries), torch.float32, device)


def sample(like: Operands, plan: Plan) -> tuple[Operands, Plan]:
    """With a table, each channel takes another branch of the kernel."""
    shape, has_table = [1, 4, 5, 7], variant(like, plan, False, False)[0]
    tensors = [random_like(each, shape, seed) for seed, each in enumerate(like[:4])]
    exponents = (0.0, 0.5, 1.0, spec.RELATIVE) if has_table else (0.5,)
    plan = plan._replace(exponents=exponents, factors=(1.0,), scale=1.0, p=2.0, floor=0.5)
    return Operands._make([*tensors, random_like(like.floors, [1])]), plan
