"""Primal-dual steps, several in one sweep so that the planes are still in the cache.

A step is two passes: a dual and a primal one. Neighbours lie further on in the flat planes. So the
primal pass needs the dual one only up to its own pixel, and the next step only up to the next row.

    for each part of an image, on one thread:
        for each short run of pixels, from the top:
            for each of up to five steps s:  do both passes on the run that lies s rows behind

Where threads share an image, each leaves a *wedge* undone at its ends, one row wider for every
pass. A second round fills those in, so the result is the same for any number of threads.

    rows →    thread 0      thread 1
    pass 0   ██████████  ██████████
    pass 1   █████████░  ░█████████      █ the first round
    pass 2   ████████░░  ░░████████      ░ the second
"""

import math
from array import array
from collections.abc import Callable
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np
import torch

from mssim_torch.kernels.tv.spec import WIDEST_VECTOR, Operands, Plan, Result
from mssim_torch.runtime.cpu.compiler import c_function, helper, macro
from mssim_torch.runtime.cpu.control import FLUSH_DENORMALS, swap_float_mode
from mssim_torch.runtime.cpu.hints import Address, Floats, Integers, Real
from mssim_torch.runtime.cpu.jobs import packed, record_of
from mssim_torch.runtime.cpu.readers import STORAGE
from mssim_torch.runtime.cpu.simd import (
    array_at,
    at_least,
    fma,
    fnma,
    lanes_of,
    load,
    local_vectors,
    splat,
    square_root,
    store,
)
from mssim_torch.runtime.cpu.threads import run_workers, share_of, threads_for

_STEPS_PER_SWEEP = 5  # the rows of more would outgrow the second-level cache
_RUN = 512  # pixels that a pass takes at once, to be worth setting up


class _Job(NamedTuple):
    wedges: bool  # whether this is the second round
    passes: int
    parts: int  # of an image
    threads: int
    images: int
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


class _Planes(NamedTuple):
    """One image's operands."""

    size: int  # from plane to plane
    u: Floats
    ahead: Floats
    dual: Floats
    target: Floats
    weights: Floats
    compliance: Floats
    steps: Floats


@macro
def _of_image(address: Address, image: int, size: int, real: Real) -> Floats:
    """An image's `size` elements of an operand."""
    itemsize = array_at(address, 0, real).itemsize
    return array_at(address + image * size * itemsize, size, real)


_Pass: TypeAlias = Callable[[_Planes, Integers, float, int, int], None]


def _dual_pass(channels: int, count: int) -> _Pass:
    """With `count` neighbours. Both numbers are constants in it, so its short loops unroll."""
    duals = channels * count

    @helper
    def dual_pass(
        planes: _Planes, shifts: Integers, smoothing: float, start: int, stop: int
    ) -> None:
        """Raise the dual by the slopes to the neighbours, and shrink it back into the unit ball."""
        size, dual, ahead = planes.size, planes.dual, planes.ahead
        lanes = lanes_of(dual)
        raised = local_vectors(dual, duals)
        one = splat(dual, 1.0)
        for i in range(start, stop, lanes):
            step = load(planes.steps, i)
            squares = splat(dual, 0.0)
            for channel in range(channels):
                here = load(ahead, channel * size + i)
                own_squares = splat(dual, 0.0)  # one long sum would wait for itself
                for k in range(count):
                    slope = load(ahead, channel * size + i + shifts[k]) - here
                    weight = load(planes.weights, k * size + i)
                    plane = channel * count + k
                    value = fma(step * weight, slope, load(dual, plane * size + i))
                    store(raised, plane * lanes, value)
                    own_squares = fma(value, value, own_squares)
                squares = squares + own_squares if channel else own_squares
            shrink = one / at_least(square_root(squares), fma(splat(dual, smoothing), step, one))
            for plane in range(duals):
                store(dual, plane * size + i, shrink * load(raised, plane * lanes))

    return dual_pass


def _primal_pass(channels: int, count: int) -> _Pass:
    @helper
    def primal_pass(planes: _Planes, shifts: Integers, rate: float, start: int, stop: int) -> None:
        """Move u towards the target plus the dual's pull, and extrapolate it as far again."""
        size, u, dual = planes.size, planes.u, planes.dual
        lanes = lanes_of(u)
        pulls = local_vectors(u, channels)
        share = splat(u, rate / (1 + rate))
        for i in range(start, stop, lanes):
            # Nothing is written to the planes meanwhile, so the channels share the weights' loads.
            for channel in range(channels):
                pull = splat(u, 0.0)
                for k in range(count):
                    w = k * size + i  # the places of a weight and of its dual
                    p = channel * count * size + w
                    pull = fma(load(planes.weights, w), load(dual, p), pull)
                    pull = fnma(
                        load(planes.weights, w - shifts[k]), load(dual, p - shifts[k]), pull
                    )
                store(pulls, channel * lanes, pull)
            compliance = load(planes.compliance, i)
            for channel in range(channels):
                at = channel * size + i
                goal = fma(compliance, load(pulls, channel * lanes), load(planes.target, at))
                old = load(u, at)
                change = (goal - old) * share
                store(u, at, old + change)
                store(planes.ahead, at, old + change + change)

    return primal_pass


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
def _worker(dtype: torch.dtype, channels: int, neighbours: int) -> Address:
    """A function that does one round on its threads' parts."""
    real = STORAGE[dtype]
    record = record_of(_Job)
    duals = channels * neighbours
    dual_pass = _dual_pass(channels, neighbours)
    primal_pass = _primal_pass(channels, neighbours)

    def tv_sweep(first: int, last: int, address: Address) -> None:
        """The loops at the top of this file."""
        job = array_at(address, 1, record)[0]
        mode = swap_float_mode(FLUSH_DENORMALS)
        shifts = array_at(job.shifts, neighbours, np.int64)
        size = job.length + 2 * job.guard
        row = job.guard  # no neighbour is further away
        begin, end = share_of(job.images * job.parts, job.threads, first, last)
        for task in range(begin, end):
            image = task // job.parts
            planes = _Planes(
                size=size,
                u=_of_image(job.u, image, channels * size, real),
                ahead=_of_image(job.extrapolated, image, channels * size, real),
                dual=_of_image(job.dual, image, duals * size, real),
                target=_of_image(job.target, image, channels * size, real),
                weights=_of_image(job.weights, image, neighbours * size, real),
                compliance=_of_image(job.compliance, image, size, real),
                steps=_of_image(job.dual_step, image, size, real),
            )
            low, high = _edges(job, task % job.parts)
            first_front = low.start + job.passes * min(low.shift, 0)
            for front in range(first_front, high.start + job.passes * (row + high.shift), _RUN):
                for i in range(job.passes):
                    behind = front - i // 2 * row
                    start = max(behind, low.start + i * low.shift)
                    stop = min(behind + _RUN, high.start + i * high.shift)
                    if i % 2:
                        primal_pass(planes, shifts, job.rate, start, stop)
                    else:
                        dual_pass(planes, shifts, job.smoothing, start, stop)
        swap_float_mode(mode)

    return c_function(tv_sweep, dtype, channels, neighbours)


def run(state: Operands, plan: Plan, steps: int) -> Result:
    """The operation's form for the CPU."""
    shifts = array("q", plan.shifts)
    images, channels, neighbours, _ = state.dual.shape
    worker = _worker(state.u.dtype, channels, neighbours)
    threads = threads_for(state.u.numel())
    room = plan.length // (4 * _STEPS_PER_SWEEP * plan.guard)  # two wedges must not meet
    job = _Job(
        wedges=False,
        passes=0,
        parts=max(min(threads // math.gcd(threads, images), room), 1),
        threads=threads,
        images=images,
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
