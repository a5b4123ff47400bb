"""Primal-dual steps, several in one sweep so that the planes are still in the cache.

A step is two passes: a dual and a primal one. Each needs the one before only up to the next row.

    for each part of an image, on one thread:
        for each row, from the top:
            for each pass i of up to four steps:  do it on the row that lies i rows behind

Where threads share an image, each leaves a *wedge* undone at its ends, one row wider for every
pass. A second round fills those in, so the result is the same for any number of threads.

    rows →    thread 0      thread 1
    pass 0   ██████████  ██████████
    pass 1   █████████░  ░█████████      █ the first round
    pass 2   ████████░░  ░░████████      ░ the second
"""

import math
from array import array
from functools import cache
from typing import NamedTuple

import numpy as np
import torch

from mssim_torch.kernels.tv.spec import WIDEST_VECTOR, Operands, Plan, Result
from mssim_torch.runtime.cpu.compiler import c_function, helper
from mssim_torch.runtime.cpu.control import FLUSH_DENORMALS, swap_float_mode
from mssim_torch.runtime.cpu.hints import Address, Real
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

_STEPS_PER_SWEEP = 4  # what the denoisers take between two gradients
_LEAST_STRIDE = 256  # pixels; in a narrow image a pass takes several rows, to be worth setting up


class _Job(NamedTuple):
    wedges: bool  # whether this is the second round
    passes: int
    parts: int  # of an image
    threads: int
    images: int
    channels: int
    guard: int
    length: int
    smoothing: float
    rate: float
    shifts: Address
    u: Address
    extrapolated: Address
    dual: Address
    target: Address
    weights: Address
    compliance: Address
    dual_step: Address


@helper
def _dual_pass(job: _Job, real: Real, count: int, image: int, start: int, stop: int) -> None:
    """Raise the dual by the slopes to `count` neighbours, and shrink it back into the unit ball."""
    size = job.length + 2 * job.guard
    channels = job.channels
    shifts = array_at(job.shifts, count, np.int64)
    ahead = array_at(job.extrapolated, job.images * channels * size, real)
    dual = array_at(job.dual, job.images * channels * count * size, real)
    weights = array_at(job.weights, job.images * count * size, real)
    steps = array_at(job.dual_step, job.images * size, real)
    one = splat(dual, 1.0)
    smoothing = splat(dual, job.smoothing)
    for i in range(start, stop, lanes_of(dual)):
        step = load(steps, image * size + i)
        squares = splat(dual, 0.0)
        for plane in range(image * channels, (image + 1) * channels):
            here = load(ahead, plane * size + i)
            for k in range(count):
                slope = load(ahead, plane * size + i + shifts[k]) - here
                at = (plane * count + k) * size + i
                weight = load(weights, (image * count + k) * size + i)
                value = fma(step * weight, slope, load(dual, at))
                store(dual, at, value)
                squares = fma(value, value, squares)
        norm = square_root(squares)
        least = fma(smoothing, step, one)
        shrink = one / if_less(norm, least, least, norm)
        for plane in range(image * channels * count, (image + 1) * channels * count):
            store(dual, plane * size + i, shrink * load(dual, plane * size + i))


@helper
def _primal_pass(job: _Job, real: Real, count: int, image: int, start: int, stop: int) -> None:
    """Move u towards the target plus the dual's pull, and extrapolate it as far again."""
    size = job.length + 2 * job.guard
    channels = job.channels
    shifts = array_at(job.shifts, count, np.int64)
    total = job.images * channels * size
    u = array_at(job.u, total, real)
    ahead = array_at(job.extrapolated, total, real)
    target = array_at(job.target, total, real)
    dual = array_at(job.dual, total * count, real)
    weights = array_at(job.weights, job.images * count * size, real)
    compliance = array_at(job.compliance, job.images * size, real)
    share = splat(u, job.rate / (1 + job.rate))
    for i in range(start, stop, lanes_of(u)):
        for plane in range(image * channels, (image + 1) * channels):
            pull = splat(u, 0.0)
            for k in range(count):
                w = (image * count + k) * size + i  # the places of a weight and of its dual
                p = (plane * count + k) * size + i
                pull = fma(load(weights, w), load(dual, p), pull)
                pull = fnma(load(weights, w - shifts[k]), load(dual, p - shifts[k]), pull)
            at = plane * size + i
            goal = fma(load(compliance, image * size + i), pull, load(target, at))
            old = load(u, at)
            change = (goal - old) * share
            store(u, at, old + change)
            store(ahead, at, old + change + change)


@helper
def _border(job: _Job, part: int) -> int:
    """Where that part of an image starts."""
    return job.guard + job.length // WIDEST_VECTOR * part // job.parts * WIDEST_VECTOR


class _Edge(NamedTuple):
    """An end of the pixels that a thread covers: for pass i, it lies at `start + i·shift`."""

    start: int
    shift: int


@helper
def _edges(job: _Job, part: int) -> tuple[_Edge, _Edge]:
    """Those of a part, or in the second round, of the wedge at its start."""
    row = job.guard
    low = _Edge(_border(job, part), row * (part > 0))
    if job.wedges:
        return _Edge(low.start, -low.shift), low
    return low, _Edge(_border(job, part + 1), -row * (part + 1 < job.parts))


@cache
def _worker(dtype: torch.dtype, neighbours: int) -> Address:
    """A function that does one round on its threads' parts."""
    real = STORAGE[dtype]
    record = record_of(_Job)

    def tv_sweep(first: int, last: int, address: Address) -> None:
        """The loops at the top of this file."""
        job = array_at(address, 1, record)[0]
        mode = swap_float_mode(FLUSH_DENORMALS)
        row = job.guard  # no neighbour is further away
        stride = max(row, _LEAST_STRIDE)
        begin, end = share_of(job.images * job.parts, job.threads, first, last)
        for task in range(begin, end):
            image = task // job.parts
            low, high = _edges(job, task % job.parts)
            for front in range(low.start, high.start + job.passes * (row + high.shift), stride):
                for i in range(job.passes):
                    start = max(front - i * row, low.start + i * low.shift)
                    stop = min(front - i * row + stride, high.start + i * high.shift)
                    if i % 2:
                        _primal_pass(job, real, neighbours, image, start, stop)
                    else:
                        _dual_pass(job, real, neighbours, image, start, stop)
        swap_float_mode(mode)

    return c_function(tv_sweep, dtype, neighbours)


def run(state: Operands, plan: Plan, steps: int) -> Result:
    """The operation's form for the CPU."""
    shifts = array("q", plan.shifts)
    images, channels, neighbours, _ = state.dual.shape
    worker = _worker(state.u.dtype, neighbours)
    threads = threads_for(state.u.numel())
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
