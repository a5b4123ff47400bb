"""Weberized errors and their gradients in one pass."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch

from mssim_torch.kernels.weber.eager import pixel_weights
from mssim_torch.kernels.weber.spec import NEAR_LOG, RELATIVE, Operands, Plan, Result
from mssim_torch.runtime.cpu.compiler import c_function, helper
from mssim_torch.runtime.cpu.control import take_ticket
from mssim_torch.runtime.cpu.elementary import exponential, logarithm
from mssim_torch.runtime.cpu.jobs import address, packed, record_of
from mssim_torch.runtime.cpu.memory import empty
from mssim_torch.runtime.cpu.readers import STORAGE, View, plane_index, view_of
from mssim_torch.runtime.cpu.simd import (
    absolute,
    array_at,
    at_least,
    fma,
    fnma,
    if_less,
    lane_sum,
    lanes_of,
    load_first,
    splat,
    store_first,
)
from mssim_torch.runtime.cpu.threads import run_workers, threads_for
from mssim_torch.runtime.tensors import for_each_plane, working_dtype

_TASK, _RUN = 2**15, 512  # pixels; those of a run are summed in the working dtype


class _Job(NamedTuple):
    next_task: int
    tasks: int
    pieces: int  # tasks for each plane
    pixels: int  # in a plane
    size: int
    channels: int
    p: float
    want_x: bool
    want_y: bool
    x: int
    y: int
    grad_x: int
    grad_y: int
    weight: View  # with contiguous planes
    constants: int  # a and the factor of each channel, then the floor of each plane
    sums: int


def _error_function(dtype: torch.dtype) -> Any:
    log, exp = logarithm(dtype), exponential(dtype)

    @helper
    def transform(values: Any, a: float, floor: Any) -> tuple[Any, Any]:
        """T and its slope."""
        lifted = at_least(values, floor)
        curve, slope = log(lifted), splat(values, 1.0) / lifted
        if a != 1:
            less = splat(values, 1.0 if abs(1 - a) < NEAR_LOG else 0.0)
            curve = exp(curve * splat(values, 1 - a), less)
            slope *= (curve + less) * splat(values, 1 - a)
        return fma(values - lifted, slope, curve), slope

    @helper
    def error_of(x: Any, y: Any, a: float, floor: Any) -> tuple[Any, Any, Any]:
        """The error, its slope in x, and minus its slope in y."""
        if a == 0:
            return x - y, splat(x, 1.0), splat(x, 1.0)
        if a == RELATIVE:
            inverse = splat(x, 1.0) / at_least(y, floor)
            error = (x - y) * inverse
            return error, inverse, if_less(y, floor, inverse, fma(error, inverse, inverse))
        (tx, slope_x), (ty, slope_y) = transform(x, a, floor), transform(y, a, floor)
        return tx - ty, slope_x, slope_y

    return error_of


def _step_function(dtype: torch.dtype) -> Any:
    log, exp, tiny = logarithm(dtype), exponential(dtype), torch.finfo(dtype).tiny

    @helper
    def step_of(error: Any, p: float) -> Any:
        """|error|^p / error."""
        if p == 2:
            return error
        zero, step = splat(error, 0.0), splat(error, 1.0)
        if p != 1:
            step = exp(
                log(at_least(absolute(error), splat(error, tiny))) * splat(error, p - 1), zero
            )
        return if_less(zero, error, step, if_less(error, zero, zero - step, error))

    return step_of


@cache
def _worker(dtype: torch.dtype) -> int:
    real, record = STORAGE[dtype], record_of(_Job)
    error_of, step_of = _error_function(dtype), _step_function(dtype)

    def sum_errors(_: int, __: int, address: int) -> None:
        job = array_at(address, 1, record)[0]
        x, y = array_at(job.x, job.size, real), array_at(job.y, job.size, real)
        grad_x, grad_y = array_at(job.grad_x, job.size, real), array_at(job.grad_y, job.size, real)
        weights = array_at(job.weight.address, job.weight.extent, real)
        sums, zero, p = array_at(job.sums, 2 * job.tasks, np.float64), splat(x, 0.0), job.p
        weighted, want_x, want_y = job.weight.present, job.want_x, job.want_y
        task = take_ticket(address)
        while task < job.tasks:
            plane = task // job.pieces
            image, channel = plane // job.channels, plane % job.channels
            constants = array_at(job.constants, 2 * job.channels + plane + 1, np.float64)
            a, factor = constants[channel], constants[job.channels + channel]
            floor, gain = splat(x, constants[2 * job.channels + plane]), splat(x, factor * p)
            start = plane * job.pixels + task % job.pieces * _TASK
            stop = min(start + _TASK, (plane + 1) * job.pixels)
            to_weight = plane_index(job.weight, image, channel) - plane * job.pixels
            for run in range(start, stop, _RUN):
                total, mass = zero, zero
                for i in range(run, min(run + _RUN, stop), lanes_of(x)):
                    xs, ys, weight = load_first(x, i, stop - i), load_first(y, i, stop - i), zero
                    if weighted:  # pixels of no weight may hold NaN
                        weight = load_first(weights, i + to_weight, stop - i)
                        xs = if_less(zero, weight, xs, floor)
                        ys = if_less(zero, weight, ys, floor)
                    error, slope_x, slope_y = error_of(xs, ys, a, floor)
                    step = step_of(error, p)
                    if weighted:
                        step, mass = step * weight, mass + weight
                    total, step = fma(error, step, total), step * gain
                    if want_x:
                        store_first(grad_x, i, step * slope_x, stop - i)
                    if want_y:
                        store_first(grad_y, i, fnma(step, slope_y, zero), stop - i)
                sums[task] += factor * lane_sum(total)
                if weighted:
                    sums[job.tasks + task] += lane_sum(mass)
            task = take_ticket(address)

    return c_function(sum_errors, dtype)


def run(operands: Operands, plan: Plan, want_x: bool, want_y: bool) -> Result:
    dtype, (images, channels, *spatial) = working_dtype(*operands[:2]), operands.x.shape
    x, y = (t.to(dtype).contiguous() for t in operands[:2])
    weight = pixel_weights(operands.weight, operands.mask, dtype)
    if weight is not None:
        weight = weight.expand(-1, -1, *spatial).contiguous()
    constants = np.empty(2 * channels + images * channels)
    constants[:channels], constants[channels : 2 * channels] = plan.exponents, plan.factors
    constants[channels : 2 * channels] *= plan.scale
    constants[2 * channels :] = plan.floor
    if operands.floors is not None:
        constants[2 * channels :] *= for_each_plane(operands.floors, x).flatten().numpy()
    pixels = x.shape[2:].numel()
    sums = np.zeros((2, images, channels, -(-pixels // _TASK)))
    grad_x, grad_y = (empty(x.shape, dtype) if want else None for want in (want_x, want_y))
    job = _Job(
        next_task=0,
        tasks=sums[0].size,
        pieces=sums.shape[3],
        pixels=pixels,
        size=x.numel(),
        channels=channels,
        p=plan.p,
        want_x=want_x,
        want_y=want_y,
        x=x.data_ptr(),
        y=y.data_ptr(),
        grad_x=address(grad_x),
        grad_y=address(grad_y),
        weight=view_of(weight, dtype),
        constants=constants.ctypes.data,
        sums=sums.ctypes.data,
    )
    run_workers(_worker(dtype), packed(job), threads_for(x.numel()))
    term = sums[: 1 if weight is None else 2].sum(3, keepdims=True).astype(STORAGE[dtype])
    return Result(torch.from_numpy(term), grad_x, grad_y)
