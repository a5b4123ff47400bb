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
from functools import cache, partial
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from mssim_torch.kernels.tv import WIDEST_VECTOR, Flat, State
from mssim_torch.runtime.cpu.compiler import (
    Address,
    Floats,
    Integers,
    Real,
    c_function,
    helper,
)
from mssim_torch.runtime.cpu.launch import Launcher, share_of, threads_for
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

_STEPS_PER_SWEEP = 5  # the rows of more would outgrow the second-level cache
_RUN = 512  # pixels that a pass takes at once, to be worth setting up


class _Job(NamedTuple):
    wedges: bool  # whether this is the second round
    passes: int
    parts: int  # of an image
    tasks: int
    images: int
    guard: int
    length: int
    smoothing: float
    rate: float
    shifts: Address = 0
    u: Address = 0
    extrapolated: Address = 0
    dual: Address = 0
    target: Address = 0
    weights: Address = 0
    compliance: Address = 0
    dual_step: Address = 0


class _Planes(NamedTuple):
    """One image's state."""

    size: int  # from plane to plane
    u: Floats
    ahead: Floats
    dual: Floats
    target: Floats
    weights: Floats
    compliance: Floats
    steps: Floats


@helper
def _of_image(address: Address, image: int, size: int, real: Real) -> Floats:
    """An image's `size` elements of a tensor."""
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


@cache  # its helpers register with Numba
def _kernel(dtype: torch.dtype, channels: int, neighbours: int) -> Address:
    """It does one round on a task's parts."""
    real = STORAGE[dtype]
    duals = channels * neighbours
    dual_pass = _dual_pass(channels, neighbours)
    primal_pass = _primal_pass(channels, neighbours)

    def tv_sweep(job: _Job, task: int, _: Address) -> None:
        """The loops at the top of this file."""
        shifts = array_at(job.shifts, neighbours, np.int64)
        size = job.length + 2 * job.guard
        row = job.guard  # no neighbour is further away
        begin, end = share_of(job.images * job.parts, job.tasks, task)
        for part in range(begin, end):
            image = part // job.parts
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
            low, high = _edges(job, part % job.parts)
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

    return c_function(tv_sweep, dtype, channels, neighbours)


def prepare(
    *like: Tensor, flat: Flat, smoothing: float, rate: float, steps: int
) -> Callable[..., State]:
    state = State(*like)
    images, channels, neighbours, _ = state.dual.shape
    threads = threads_for(state.u.numel())
    room = flat.length // (4 * _STEPS_PER_SWEEP * flat.guard)  # two wedges must not meet
    job = _Job(
        wedges=False,
        passes=0,
        parts=max(min(threads // math.gcd(threads, images), room), 1),
        tasks=threads,
        images=images,
        guard=flat.guard,
        length=flat.length,
        smoothing=smoothing,
        rate=rate,
    )
    launcher = partial(
        Launcher,
        _kernel(state.u.dtype, channels, neighbours),
        tasks=threads,
        threads=threads,
        tables={"shifts": array("q", flat.shifts)},
    )
    rounds = [
        launcher(job._replace(passes=2 * min(steps - done, _STEPS_PER_SWEEP), wedges=wedges))
        for done in range(0, steps, _STEPS_PER_SWEEP)
        for wedges in ((False, True) if job.parts > 1 else (False,))
    ]

    def run(*planes: Tensor) -> State:
        state = State(*planes)
        for launch in rounds:
            launch(**state._asdict())
        return state

    return run
