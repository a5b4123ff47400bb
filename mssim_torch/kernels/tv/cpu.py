"""The primal-dual step, fused into one pass over the dual and one over the primal variables."""

from array import array
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch

from mssim_torch.kernels.tv.spec import WIDEST_VECTOR, Operands, Plan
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


class _Job(NamedTuple):
    primal: bool
    threads: int
    images: int
    channels: int
    neighbours: int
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
def _dual_pass(job: Any, real: Any, image: int, start: int, stop: int) -> None:
    size, channels, count = job.length + 2 * job.guard, job.channels, job.neighbours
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
def _primal_pass(job: Any, real: Any, image: int, start: int, stop: int) -> None:
    size, channels, count = job.length + 2 * job.guard, job.channels, job.neighbours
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


@cache
def _worker(dtype: torch.dtype) -> int:
    real, record = STORAGE[dtype], record_of(_Job)

    def tv_pass(first: int, last: int, address: int) -> None:
        job = array_at(address, 1, record)[0]
        mode = swap_float_mode(FLUSH_DENORMALS)
        low, high = share_of(job.images * job.length // WIDEST_VECTOR, job.threads, first, last)
        begin, end = low * WIDEST_VECTOR, high * WIDEST_VECTOR
        for image in range(begin // job.length, -(-end // job.length)):
            start = job.guard + max(begin - image * job.length, 0)
            stop = job.guard + min(end - image * job.length, job.length)
            if job.primal:
                _primal_pass(job, real, image, start, stop)
            else:
                _dual_pass(job, real, image, start, stop)
        swap_float_mode(mode)

    return c_function(tv_pass, dtype)


def run(state: Operands, plan: Plan, steps: int) -> None:
    worker, threads = _worker(state.u.dtype), threads_for(state.u.numel())
    shifts, (images, channels, neighbours, _) = array("q", plan.shifts), state.dual.shape
    job = _Job(
        primal=False,
        threads=threads,
        images=images,
        channels=channels,
        neighbours=neighbours,
        guard=plan.guard,
        length=plan.length,
        smoothing=plan.smoothing,
        rate=plan.rate,
        shifts=shifts.buffer_info()[0],
        **{name: planes.data_ptr() for name, planes in state._asdict().items()},
    )
    for record in (packed(job), packed(job._replace(primal=True))) * steps:
        run_workers(worker, record, threads)
