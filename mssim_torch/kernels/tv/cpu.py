"""Primal-dual steps, several in one sweep so that the planes are still in the cache.

A step is two passes, and each pass follows a row behind the one before. Where threads share an
image, each leaves a wedge undone at its ends, one row wider for every pass. A second round fills
those in, so the result is the same for any number of threads.
"""

import math
from array import array
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch

from mssim_torch.kernels.tv.spec import WIDEST_VECTOR, Operands, Plan, Result
from mssim_torch.runtime.cpu.compiler import c_function, helper
from mssim_torch.runtime.cpu.control import FLUSH_DENORMALS, swap_float_mode
from mssim_torch.runtime.cpu.jobs import packed, record_of
from mssim_torch.runtime.cpu.readers import STORAGE
from mssim_torch.runtime.cpu.simd import (
    array_at,
    fma,
    fnma,
    if_less,
    lanes_of,
    load,
    splat,
    square_root,
    store,
)
from mssim_torch.runtime.cpu.threads import run_workers, share_of, threads_for

_STEPS_PER_SWEEP, _LEAST_STRIDE = 4, 256


class _Job(NamedTuple):
    wedges: bool
    passes: int
    parts: int  # of an image
    threads: int
    images: int
    channels: int
    guard: int
    length: int
    smoothing: float
    rate: float
    shifts: int
    u: int
    extrapolated: int
    dual: int
    target: int
    weights: int
    compliance: int
    dual_step: int


@helper
def _dual_pass(job: Any, real: Any, count: int, image: int, start: int, stop: int) -> None:
    size, channels = job.length + 2 * job.guard, job.channels
    shifts = array_at(job.shifts, count, np.int64)
    ahead = array_at(job.extrapolated, job.images * channels * size, real)
    dual = array_at(job.dual, job.images * channels * count * size, real)
    weights = array_at(job.weights, job.images * count * size, real)
    steps = array_at(job.dual_step, job.images * size, real)
    one, smoothing = splat(dual, 1.0), splat(dual, job.smoothing)
    for i in range(start, stop, lanes_of(dual)):
        step, squares = load(steps, image * size + i), splat(dual, 0.0)
        for plane in range(image * channels, (image + 1) * channels):
            here = load(ahead, plane * size + i)
            for k in range(count):
                slope = load(ahead, plane * size + i + shifts[k]) - here
                at = (plane * count + k) * size + i
                value = fma(
                    step * load(weights, (image * count + k) * size + i), slope, load(dual, at)
                )
                store(dual, at, value)
                squares = fma(value, value, squares)
        norm, least = square_root(squares), fma(smoothing, step, one)
        shrink = one / if_less(norm, least, least, norm)
        for plane in range(image * channels * count, (image + 1) * channels * count):
            store(dual, plane * size + i, shrink * load(dual, plane * size + i))


@helper
def _primal_pass(job: Any, real: Any, count: int, image: int, start: int, stop: int) -> None:
    size, channels = job.length + 2 * job.guard, job.channels
    shifts = array_at(job.shifts, count, np.int64)
    total = job.images * channels * size
    u, ahead = array_at(job.u, total, real), array_at(job.extrapolated, total, real)
    target, dual = array_at(job.target, total, real), array_at(job.dual, total * count, real)
    weights = array_at(job.weights, job.images * count * size, real)
    compliance = array_at(job.compliance, job.images * size, real)
    share = splat(u, job.rate / (1 + job.rate))
    for i in range(start, stop, lanes_of(u)):
        for plane in range(image * channels, (image + 1) * channels):
            pull = splat(u, 0.0)
            for k in range(count):
                w, p = (image * count + k) * size + i, (plane * count + k) * size + i
                pull = fma(load(weights, w), load(dual, p), pull)
                pull = fnma(load(weights, w - shifts[k]), load(dual, p - shifts[k]), pull)
            at = plane * size + i
            goal, old = fma(load(compliance, image * size + i), pull, load(target, at)), load(u, at)
            change = (goal - old) * share
            store(u, at, old + change)
            store(ahead, at, old + change + change)


@helper
def _border(job: Any, part: int) -> int:
    return job.guard + job.length // WIDEST_VECTOR * part // job.parts * WIDEST_VECTOR


@cache
def _worker(dtype: torch.dtype, neighbours: int) -> int:
    real, record = STORAGE[dtype], record_of(_Job)

    def tv_sweep(first: int, last: int, address: int) -> None:
        job = array_at(address, 1, record)[0]
        mode, row = swap_float_mode(FLUSH_DENORMALS), job.guard
        begin, end = share_of(job.images * job.parts, job.threads, first, last)
        for task in range(begin, end):
            image, part = task // job.parts, task % job.parts
            # Pass i covers from low + i·low_shift up to high + i·high_shift.
            low, low_shift = _border(job, part), row * (part > 0)
            high, high_shift = _border(job, part + 1), -row * (part + 1 < job.parts)
            if job.wedges:
                low_shift, high, high_shift = -low_shift, low, low_shift
            stride = max(row, _LEAST_STRIDE)
            for front in range(low, high + job.passes * (row + high_shift), stride):
                for i in range(job.passes):
                    start = max(front - i * row, low + i * low_shift)
                    stop = min(front - i * row + stride, high + i * high_shift)
                    if i % 2:
                        _primal_pass(job, real, neighbours, image, start, stop)
                    else:
                        _dual_pass(job, real, neighbours, image, start, stop)
        swap_float_mode(mode)

    return c_function(tv_sweep, dtype, neighbours)


def run(state: Operands, plan: Plan, steps: int) -> Result:
    shifts, (images, channels, neighbours, _) = array("q", plan.shifts), state.dual.shape
    worker, threads = _worker(state.u.dtype, neighbours), threads_for(state.u.numel())
    room = plan.length // (4 * _STEPS_PER_SWEEP * plan.guard)  # two wedges must not meet
    job = _Job(
        wedges=False,
        passes=0,
        parts=max(min(threads // math.gcd(threads, images), room), 1),
        threads=threads,
        images=images,
        channels=channels,
        guard=plan.guard,
        length=plan.length,
        smoothing=plan.smoothing,
        rate=plan.rate,
        shifts=shifts.buffer_info()[0],
        **{name: planes.data_ptr() for name, planes in state._asdict().items()},
    )
    for done in range(0, steps, _STEPS_PER_SWEEP):
        job = job._replace(passes=2 * min(steps - done, _STEPS_PER_SWEEP))
        run_workers(worker, packed(job), threads)
        if job.parts > 1:
            run_workers(worker, packed(job._replace(wedges=True)), threads)
    return Result(state.u, state.extrapolated, state.dual)
