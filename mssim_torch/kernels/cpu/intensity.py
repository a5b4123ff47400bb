"""`error_sums` and its gradients in one pass over float32 images."""

import math
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mssim_torch.kernels.cpu.compiler import c_function, helper
from mssim_torch.kernels.cpu.control import take_ticket
from mssim_torch.kernels.cpu.layout import fields
from mssim_torch.kernels.cpu.memory import CPU, empty
from mssim_torch.kernels.cpu.simd import (
    array_at,
    fma,
    fnma,
    if_less,
    lane_sum,
    lanes_of,
    load_first,
    nearest_exponent,
    power_of_two,
    splat,
    store_first,
)
from mssim_torch.kernels.cpu.threads import run_workers, threads_for
from mssim_torch.kernels.intensity import RELATIVE

_TASK, _RUN = 2**15, 512  # pixels; those of a run are summed in float32
_LN2 = math.log(2)
_JOB = np.dtype(
    fields("next_task tasks pieces pixels size channels p x y grad_x grad_y exponents floors sums")
)


@helper
def _log(v: Any) -> Any:
    """By the series of 2·atanh((m - 1) / (m + 1)), with the mantissa m between √½ and √2."""
    exponent, one = nearest_exponent(v), splat(v, 1.0)
    mantissa = v * power_of_two(splat(v, 0.0) - exponent)
    s, series = (mantissa - one) / (mantissa + one), splat(v, 2 / 9)
    for k in (7, 5, 3, 1):
        series = fma(series, s * s, splat(v, 2 / k))
    return fma(exponent, splat(v, _LN2), series * s)


@helper
def _exp(v: Any) -> Any:
    """By Taylor's series about the nearest multiple of ln 2."""
    rounder, lowest = splat(v, 1.5 * 2**23), splat(v, -87.0)
    v = if_less(v, lowest, lowest, v)
    whole = fma(v, splat(v, 1 / _LN2), rounder) - rounder
    rest, series = fnma(whole, splat(v, _LN2), v), splat(v, 1 / 5040)
    for factorial in (720, 120, 24, 6, 2, 1, 1):
        series = fma(series, rest, splat(v, 1 / factorial))
    return series * power_of_two(whole)


@helper
def _transform(values: Any, a: float, floor: Any) -> tuple[Any, Any]:
    """T and its slope."""
    lifted = if_less(values, floor, floor, values)
    curve, slope = _log(lifted), splat(values, 1.0) / lifted
    if a != 1:
        curve = _exp(curve * splat(values, 1 - a))
        slope *= curve * splat(values, 1 - a)
    return fma(values - lifted, slope, curve), slope


@helper
def _error(x: Any, y: Any, a: float, floor: Any) -> tuple[Any, Any, Any]:
    """The error, its slope in x, and minus its slope in y."""
    if a == RELATIVE:
        inverse = splat(x, 1.0) / if_less(y, floor, floor, y)
        error = (x - y) * inverse
        return error, inverse, if_less(y, floor, inverse, fma(error, inverse, inverse))
    (tx, slope_x), (ty, slope_y) = _transform(x, a, floor), _transform(y, a, floor)
    return tx - ty, slope_x, slope_y


def _sum_errors(_: int, __: int, address: int) -> None:
    job = array_at(address, 1, _JOB)[0]
    x, y = array_at(job.x, job.size, np.float32), array_at(job.y, job.size, np.float32)
    grad_x, grad_y = (
        array_at(job.grad_x, job.size, np.float32),
        array_at(job.grad_y, job.size, np.float32),
    )
    sums, zero, one = array_at(job.sums, job.tasks, np.float64), splat(x, 0.0), splat(x, 1.0)
    task = take_ticket(address)
    while task < job.tasks:
        plane, image = task // job.pieces, task // job.pieces // job.channels
        a = array_at(job.exponents, job.channels, np.float64)[plane % job.channels]
        floor = splat(x, array_at(job.floors, image + 1, np.float64)[image])
        start = plane * job.pixels + task % job.pieces * _TASK
        stop = min(start + _TASK, (plane + 1) * job.pixels)
        for run in range(start, stop, _RUN):
            total = zero
            for i in range(run, min(run + _RUN, stop), lanes_of(x)):
                error, slope_x, slope_y = _error(
                    load_first(x, i, stop - i), load_first(y, i, stop - i), a, floor
                )
                factor = error
                if job.p == 1:
                    factor = if_less(zero, error, one, if_less(error, zero, zero - one, error))
                total, factor = fma(error, factor, total), factor * splat(x, job.p)
                if job.grad_x:
                    store_first(grad_x, i, factor * slope_x, stop - i)
                if job.grad_y:
                    store_first(grad_y, i, fnma(factor, slope_y, zero), stop - i)
            sums[task] += lane_sum(total)
        task = take_ticket(address)


@cache
def _worker() -> int:
    return c_function(_sum_errors, [int] * 3)


def fused_sums(
    x: Tensor, y: Tensor, constants: Any, wanted: list[bool]
) -> tuple[Tensor, list[Tensor | None]]:
    exponents, floor, p = constants
    pixels = x.shape[2:].numel()
    pieces = -(-pixels // _TASK)
    sums = torch.zeros((*x.shape[:2], pieces), dtype=torch.float64, device=CPU)
    gradients = [empty(x.shape, x.dtype) if want else None for want in wanted]
    exponents, floors = (
        torch.as_tensor(v, dtype=torch.float64, device=CPU) for v in (exponents, floor)
    )
    tensors = (
        x.contiguous(),
        y.contiguous(),
        *gradients,
        exponents,
        floors.flatten().expand(len(x)).contiguous(),
        sums,
    )
    job = (
        0,
        sums.numel(),
        pieces,
        pixels,
        x.numel(),
        x.shape[1],
        int(p),
        *[0 if t is None else t.data_ptr() for t in tensors],
    )
    run_workers(_worker(), np.array(job, _JOB).tobytes(), threads_for(x.numel()))
    return sums.sum(2).float(), gradients
