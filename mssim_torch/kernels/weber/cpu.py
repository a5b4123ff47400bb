"""Weberized errors and their gradients in one pass.

for each task, on whichever thread is free:
    for each pixel of it:
        error = T(x) - T(y)
        add weight · |error|^p to the task's sum
        write the slopes of that by x and by y

a plane's pixels, flat   | task 0          | task 1          | task 2 |
                         | run | run | run |
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from mssim_torch.kernels.weber.eager import pixel_weights
from mssim_torch.kernels.weber.spec import NEAR_LOG, RELATIVE, Operands, Plan, Result
from mssim_torch.runtime.cpu.compiler import c_function, helper
from mssim_torch.runtime.cpu.control import take_ticket
from mssim_torch.runtime.cpu.elementary import exponential, logarithm
from mssim_torch.runtime.cpu.hints import Address, Vector
from mssim_torch.runtime.cpu.jobs import address, packed, record_of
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
from mssim_torch.runtime.tensors import ceil_div, for_each_plane, host_buffer, working_dtype

_TASK = 2**15  # pixels: enough that taking a ticket costs nothing beside them
_RUN = 512  # pixels that are summed in the working dtype, which loses no digit of note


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
    x: Address
    y: Address
    grad_x: Address
    grad_y: Address
    weight: View  # with contiguous planes
    constants: Address  # a and the factor of each channel, then the floor of each plane
    sums: Address  # each task's, and then each one's mass


class _Error(NamedTuple):
    value: Vector
    slope_x: Vector
    slope_y: Vector  # negated


class _Task(NamedTuple):
    start: int  # its pixels
    stop: int
    to_weight: int  # from a pixel's index to its weight's
    a: float
    factor: float
    floor: float


def _error_function(dtype: torch.dtype) -> Callable[[Vector, Vector, float, Vector], _Error]:
    """The error of x and y, for an exponent a and a floor."""
    log = logarithm(dtype)
    exp = exponential(dtype)

    @helper
    def transform(values: Vector, a: float, floor: Vector) -> tuple[Vector, Vector]:
        """T and its slope."""
        lifted = at_least(values, floor)
        curve = log(lifted)
        slope = splat(values, 1.0) / lifted
        if a != 1:
            less = splat(values, 1.0 if abs(1 - a) < NEAR_LOG else 0.0)
            curve = exp(curve * splat(values, 1 - a), less)
            slope *= (curve + less) * splat(values, 1 - a)
        return fma(values - lifted, slope, curve), slope

    @helper
    def error_of(x: Vector, y: Vector, a: float, floor: Vector) -> _Error:
        one = splat(x, 1.0)
        if a == 0:
            return _Error(x - y, one, one)
        if a == RELATIVE:
            inverse = one / at_least(y, floor)
            error = (x - y) * inverse
            return _Error(error, inverse, if_less(y, floor, inverse, fma(error, inverse, inverse)))
        curve_x, slope_x = transform(x, a, floor)
        curve_y, slope_y = transform(y, a, floor)
        return _Error(curve_x - curve_y, slope_x, slope_y)

    return error_of


def _step_function(dtype: torch.dtype) -> Callable[[Vector, float], Vector]:
    """|error|^p / error, which gives both the power and its slope."""
    log = logarithm(dtype)
    exp = exponential(dtype)
    tiny = torch.finfo(dtype).tiny

    @helper
    def step_of(error: Vector, p: float) -> Vector:
        if p == 2:
            return error
        zero = splat(error, 0.0)
        step = splat(error, 1.0)
        if p != 1:
            size = at_least(absolute(error), splat(error, tiny))
            step = exp(log(size) * splat(error, p - 1), zero)
        return if_less(zero, error, step, if_less(error, zero, zero - step, error))

    return step_of


@helper
def _task_of(job: _Job, number: int) -> _Task:
    plane = number // job.pieces
    image, channel = plane // job.channels, plane % job.channels
    constants = array_at(job.constants, 2 * job.channels + plane + 1, np.float64)
    start = plane * job.pixels + number % job.pieces * _TASK
    return _Task(
        start=start,
        stop=min(start + _TASK, (plane + 1) * job.pixels),
        to_weight=plane_index(job.weight, image, channel) - plane * job.pixels,
        a=constants[channel],
        factor=constants[job.channels + channel],
        floor=constants[2 * job.channels + plane],
    )


def _run_function(dtype: torch.dtype) -> Callable[[_Job, _Task, int], tuple[float, float]]:
    """The inner loop. It writes a run's gradients, and returns its sum and its mass."""
    real = STORAGE[dtype]
    error_of = _error_function(dtype)
    step_of = _step_function(dtype)

    @helper
    def sum_run(job: _Job, task: _Task, first: int) -> tuple[float, float]:
        """For the run from the pixel `first`."""
        x = array_at(job.x, job.size, real)
        y = array_at(job.y, job.size, real)
        grad_x = array_at(job.grad_x, job.size, real)
        grad_y = array_at(job.grad_y, job.size, real)
        weights = array_at(job.weight.address, job.weight.extent, real)
        # Read once: LLVM cannot know that the stores leave the job alone.
        p = job.p
        is_weighted = job.weight.present
        want_x, want_y = job.want_x, job.want_y
        floor = splat(x, task.floor)
        gain = splat(x, task.factor * p)
        total = mass = weight = zero = splat(x, 0.0)
        for i in range(first, min(first + _RUN, task.stop), lanes_of(x)):
            left = task.stop - i
            xs = load_first(x, i, left)
            ys = load_first(y, i, left)
            if is_weighted:  # pixels of no weight may hold NaN
                weight = load_first(weights, i + task.to_weight, left)
                xs = if_less(zero, weight, xs, floor)
                ys = if_less(zero, weight, ys, floor)
            error = error_of(xs, ys, task.a, floor)
            step = step_of(error.value, p)
            if is_weighted:
                step *= weight
                mass += weight
            total = fma(error.value, step, total)
            step *= gain
            if want_x:
                store_first(grad_x, i, step * error.slope_x, left)
            if want_y:
                store_first(grad_y, i, fnma(step, error.slope_y, zero), left)
        return lane_sum(total), lane_sum(mass) if is_weighted else 0.0

    return sum_run


@cache
def _worker(dtype: torch.dtype) -> Address:
    """A function that takes a job's tasks until none is left."""
    record = record_of(_Job)
    sum_run = _run_function(dtype)

    def sum_errors(_: int, __: int, address: Address) -> None:
        job = array_at(address, 1, record)[0]
        sums = array_at(job.sums, 2 * job.tasks, np.float64)
        number = take_ticket(address)
        while number < job.tasks:
            task = _task_of(job, number)
            for first in range(task.start, task.stop, _RUN):
                total, mass = sum_run(job, task, first)
                sums[number] += task.factor * total
                if job.weight.present:
                    sums[job.tasks + number] += mass
            number = take_ticket(address)

    return c_function(sum_errors, dtype)


def _constants(operands: Operands, plan: Plan) -> NDArray[np.float64]:
    """Those that `_Job.constants` describes."""
    images, channels = operands.x.shape[:2]
    constants = np.empty(2 * channels + images * channels)
    constants[:channels] = plan.exponents
    constants[channels : 2 * channels] = plan.factors
    constants[channels : 2 * channels] *= plan.scale
    constants[2 * channels :] = plan.floor
    if operands.floors is not None:
        constants[2 * channels :] *= for_each_plane(operands.floors, operands.x).flatten().numpy()
    return constants


def run(operands: Operands, plan: Plan, want_x: bool, want_y: bool) -> Result:
    """The operation's form for the CPU."""
    dtype = working_dtype(operands.x, operands.y)
    x = operands.x.to(dtype).contiguous()
    y = operands.y.to(dtype).contiguous()
    images, channels, *spatial = x.shape
    weight = pixel_weights(operands.weight, operands.mask, dtype)
    if weight is not None:
        weight = weight.expand(-1, -1, *spatial).contiguous()
    constants = _constants(operands, plan)
    pixels = x.shape[2:].numel()
    sums = np.zeros((2, images, channels, ceil_div(pixels, _TASK)))
    grad_x = host_buffer(x.shape, dtype) if want_x else None
    grad_y = host_buffer(x.shape, dtype) if want_y else None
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
