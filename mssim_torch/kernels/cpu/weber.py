"""Weberized errors and their gradients in one pass.

for each task, on whichever thread is free:
    for each pixel of it:
        error = T(x) - T(y)
        add weight · |error|^p to the task's sum
        write the slopes of that by x and by y

a plane's pixels, flat   | task 0          | task 1          | task 2 |
                         | run | run | run |
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mssim_torch.kernels.weber import NEAR_LOG, RELATIVE, ErrorSums, Norm, pixel_weights
from mssim_torch.runtime.cpu.compiler import Address, Vector, c_function, helper
from mssim_torch.runtime.cpu.launch import Launcher, threads_for
from mssim_torch.runtime.cpu.readers import STORAGE, View, plane_index, view_of
from mssim_torch.runtime.cpu.simd import (
    absolute,
    array_at,
    at_least,
    exponential,
    fma,
    fnma,
    if_less,
    lane_sum,
    lanes_of,
    load_first,
    logarithm,
    splat,
    store_first,
)
from mssim_torch.runtime.tensors import ceil_div, for_each_plane, host_buffer, working_dtype

_TASK = 2**15  # pixels: enough that taking a ticket costs nothing beside them
_RUN = 512  # pixels that are summed in the working dtype, which loses no digit of note


class _Job(NamedTuple):
    tasks: int
    pieces: int  # tasks for each plane
    pixels: int  # in a plane
    size: int
    channels: int
    p: float
    want_x: bool
    want_y: bool
    weight: View  # with contiguous planes
    x: Address = 0
    y: Address = 0
    grad_x: Address = 0
    grad_y: Address = 0
    constants: Address = 0  # a and the factor of each channel, then the floor of each plane
    sums: Address = 0  # each task's, and then each one's mass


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


@cache  # its helpers register with Numba
def _kernel(dtype: torch.dtype) -> Address:
    sum_run = _run_function(dtype)

    def sum_errors(job: _Job, number: int, _: Address) -> None:
        sums = array_at(job.sums, 2 * job.tasks, np.float64)
        task = _task_of(job, number)
        for first in range(task.start, task.stop, _RUN):
            total, mass = sum_run(job, task, first)
            sums[number] += task.factor * total
            if job.weight.present:
                sums[job.tasks + number] += mass

    return c_function(sum_errors, dtype)


def _constants(x: Tensor, floors: Tensor | None, norm: Norm) -> NDArray[np.float64]:
    """Those that `_Job.constants` describes."""
    images, channels = x.shape[:2]
    constants = np.empty(2 * channels + images * channels)
    constants[:channels] = norm.exponents
    constants[channels : 2 * channels] = norm.factors
    constants[channels : 2 * channels] *= norm.scale
    constants[2 * channels :] = norm.floor
    if floors is not None:
        constants[2 * channels :] *= for_each_plane(floors, x).flatten().numpy()
    return constants


def prepare(*like: Tensor, norm: Norm, want_x: bool, want_y: bool) -> Callable[..., ErrorSums]:
    x, y, weight, mask, _ = like
    dtype = working_dtype(x, y)
    shape = x.shape
    images, channels, *spatial = shape

    def whole_planes(weight: Tensor | None, mask: Tensor | None) -> Tensor | None:
        merged = pixel_weights(weight, mask, dtype)
        return None if merged is None else merged.expand(-1, -1, *spatial).contiguous()

    pieces = ceil_div(math.prod(spatial), _TASK)
    job = _Job(
        tasks=images * channels * pieces,
        pieces=pieces,
        pixels=math.prod(spatial),
        size=x.numel(),
        channels=channels,
        p=norm.p,
        want_x=want_x,
        want_y=want_y,
        weight=view_of(whole_planes(weight, mask), dtype),
    )
    launch = Launcher(_kernel(dtype), job, tasks=job.tasks, threads=threads_for(x.numel()))

    def run(
        x: Tensor, y: Tensor, weight: Tensor | None, mask: Tensor | None, floors: Tensor | None
    ) -> ErrorSums:
        sums = np.zeros((2, images, channels, pieces))
        grad_x = host_buffer(shape, dtype) if want_x else None
        grad_y = host_buffer(shape, dtype) if want_y else None
        launch(
            x=x.to(dtype).contiguous(),
            y=y.to(dtype).contiguous(),
            weight=whole_planes(weight, mask),
            grad_x=grad_x,
            grad_y=grad_y,
            constants=_constants(x, floors, norm),
            sums=sums,
        )
        term = sums[: 1 + job.weight.present].sum(3, keepdims=True).astype(STORAGE[dtype])
        return ErrorSums(torch.from_numpy(term), grad_x, grad_y)

    return run
