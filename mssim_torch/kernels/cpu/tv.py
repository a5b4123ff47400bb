"""`TVSolver.eager_step`, fused into one pass over the dual and one over the primal variables."""

from functools import cache
from typing import Any

import numpy as np
import torch

from mssim_torch.kernels.cpu.compiler import c_function, helper
from mssim_torch.kernels.cpu.control import FLUSH_DENORMALS, swap_float_mode
from mssim_torch.kernels.cpu.layout import fields
from mssim_torch.kernels.cpu.readers import STORAGE
from mssim_torch.kernels.cpu.simd import (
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
from mssim_torch.kernels.cpu.threads import run_workers, threads_for

_PLANES = ("u", "extrapolated", "target", "dual", "weights", "compliance", "dual_step")
_JOB = np.dtype(
    [
        *fields("primal threads images channels neighbours guard length " + " ".join(_PLANES)),
        *fields("smoothing rate", np.float64),
        ("shifts", np.int64, (12,)),
    ]
)


@helper
def _dual_pass(job: Any, real: Any, image: int, start: int, stop: int) -> None:
    size, channels, count = job.length + 2 * job.guard, job.channels, job.neighbours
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
                slope = load(ahead, plane * size + i + job.shifts[k]) - here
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
                pull = fnma(load(weights, w - job.shifts[k]), load(dual, p - job.shifts[k]), pull)
            at = plane * size + i
            goal, old = fma(load(compliance, image * size + i), pull, load(target, at)), load(u, at)
            change = (goal - old) * share
            store(u, at, old + change)
            store(ahead, at, old + change + change)


@cache
def _worker(dtype: torch.dtype) -> int:
    real = STORAGE[dtype]

    def tv_pass(first: int, last: int, address: int) -> None:
        job = array_at(address, 1, _JOB)[0]
        mode = swap_float_mode(FLUSH_DENORMALS)
        blocks = job.images * job.length // 16
        begin, end = blocks * first // job.threads * 16, blocks * last // job.threads * 16
        for image in range(begin // job.length, -(-end // job.length)):
            start = job.guard + max(begin - image * job.length, 0)
            stop = job.guard + min(end - image * job.length, job.length)
            if job.primal:
                _primal_pass(job, real, image, start, stop)
            else:
                _dual_pass(job, real, image, start, stop)
        swap_float_mode(mode)

    return c_function(tv_pass, [int] * 3, dtype)


def run_steps(solver: Any, steps: int) -> None:
    threads, job = threads_for(solver.u.numel()), np.zeros((), _JOB)
    job["threads"], job["guard"], job["length"] = threads, solver.guard, solver.length
    job["images"], job["channels"], job["neighbours"] = solver.dual.shape[:3]
    job["smoothing"], job["rate"] = solver.smoothing, solver.rate
    job["shifts"][: len(solver.shifts)] = solver.shifts
    for name in _PLANES:
        job[name] = getattr(solver, name).data_ptr()
    dual_pass = job.tobytes()
    job["primal"] = 1
    for record in (dual_pass, job.tobytes()) * steps:
        run_workers(_worker(solver.u.dtype), record, threads)
