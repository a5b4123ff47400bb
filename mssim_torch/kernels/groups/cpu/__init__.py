"""Gather, filter and put back one group at a time, within the first-level cache.

Threads take square tiles of groups, in four rounds like the colours of a chessboard's 2×2 cells.
Tiles of one round touch no pixel in common, so sums are the same for any number of threads.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F

from mssim_torch.kernels.groups.cpu.matrices import BLOCK, PITCH, add_product, solve
from mssim_torch.kernels.groups.spec import Operands, Plan, Result, stiffening
from mssim_torch.runtime.cpu.compiler import c_function, helper
from mssim_torch.runtime.cpu.control import FLUSH_DENORMALS, call, swap_float_mode, take_ticket
from mssim_torch.runtime.cpu.jobs import packed, record_of
from mssim_torch.runtime.cpu.readers import STORAGE
from mssim_torch.runtime.cpu.simd import (
    VECTOR_BYTES,
    array_at,
    fma,
    lanes_of,
    load,
    load_first,
    splat,
    store,
    store_first,
)
from mssim_torch.runtime.cpu.threads import run_workers, threads_for


class _Job(NamedTuple):
    next_task: int
    colour: int
    tile: int  # groups along its side
    rows: int  # of groups
    columns: int
    group_size: int
    side: int
    channels: int
    pixels: int  # in a plane
    width: int
    equations: int  # a patch's values, in whole blocks
    size: int  # of each thread's scratch
    pilot_share: float
    stiffening: float
    filter_group: int
    scratch: int
    noisy: int
    pilot: int
    corners: int
    noise: int
    taper: int
    sums: int
    weights: int


@helper
def _gather(job: Any, planes: Any, members: Any, scratch: Any) -> None:
    """The patches as rows, from the start of the scratch. A store's overhang is zeros."""
    for i in range(job.group_size):
        to = i * PITCH
        for channel in range(job.channels):
            at = channel * job.pixels + members[i]
            for _ in range(job.side):
                for x in range(0, job.side, lanes_of(scratch)):
                    store(scratch, to + x, load_first(planes, at + x, job.side - x))
                at, to = at + job.width, to + job.side


@helper
def _scatter(job: Any, sums: Any, members: Any, scratch: Any, taper: Any, weight: float) -> None:
    for i in range(job.group_size):
        source = i * PITCH
        for channel in range(job.channels):
            at = channel * job.pixels + members[i]
            for y in range(job.side):
                for x in range(0, job.side, lanes_of(scratch)):
                    share = load(taper, y * job.side + x) * splat(taper, weight)
                    old = load_first(sums, at + x, job.side - x)
                    store_first(
                        sums, at + x, fma(share, load(scratch, source + x), old), job.side - x
                    )
                at, source = at + job.width, source + job.side


@helper
def _centre(job: Any, scratch: Any, to: int, means: int, share: float) -> None:
    """Write the rows less their mean, once that has moved by `share` to the last call's."""
    for j in range(0, job.equations, lanes_of(scratch)):
        total = splat(scratch, 0.0)
        for i in range(j, job.group_size * PITCH, PITCH):
            total += load(scratch, i)
        mean = total * splat(scratch, (1 - share) / job.group_size)
        if share > 0:
            mean = fma(splat(scratch, share), load(scratch, means + j), mean)
        store(scratch, means + j, mean)
        for i in range(j, job.group_size * PITCH, PITCH):
            store(scratch, to + i, load(scratch, i) - mean)


def _group_filter(dtype: torch.dtype) -> int:
    real = STORAGE[dtype]

    def filter_group(job: Any, group: int) -> None:
        count, size = job.group_size, job.equations
        scratch, total = array_at(job.scratch, job.size, real), job.channels * job.pixels
        members = array_at(job.corners + 4 * group * count, count, np.int32)
        # The scratch holds the patches, the same centred, S + N, N and then M, and a mean.
        centred, system = count * PITCH, 2 * count * PITCH
        removal, means = system + size * PITCH, system + 2 * size * PITCH

        _gather(job, array_at(job.pilot, total, real), members, scratch)
        _centre(job, scratch, centred, means, 0.0)
        noise = array_at(job.noise, size * PITCH, real)
        for i in range(0, noise.size, lanes_of(scratch)):
            store(scratch, system + i, load(noise, i))
            store(scratch, removal + i, load(noise, i))
        for i in range(0, size, BLOCK):
            add_product(
                scratch, system + i * PITCH, centred + i, centred, count, (i, size), True, 1.0
            )
        for i in range(0, noise.size, PITCH + 1):
            scratch[system + i] += job.stiffening * (scratch[system + i] - noise[i])
        solve(scratch, system, removal, size)

        _gather(job, array_at(job.noisy, total, real), members, scratch)
        _centre(job, scratch, centred, means, job.pilot_share)
        for i in range(0, count * PITCH, BLOCK * PITCH):
            add_product(scratch, i, centred + i, removal, size, (0, size), False, -1.0)
        kept = 0.0
        for i in range(0, noise.size, PITCH + 1):
            kept += 1 - scratch[removal + i]
        weight, weights = 1 / (1 + max(kept, 0.0)), array_at(job.weights, job.pixels, real)
        taper = array_at(job.taper, job.side**2 + lanes_of(scratch), real)
        _scatter(job, array_at(job.sums, total, real), members, scratch, taper, weight)
        for i in range(count):
            weights[members[i]] += weight

    return c_function(filter_group, dtype, job=record_of(_Job))


@cache
def _stages(dtype: torch.dtype) -> tuple[int, int]:
    record, itemsize = record_of(_Job), dtype.itemsize

    def take_tiles(thread: int, _: int, address: int) -> None:
        job, mode = array_at(address, thread + 1, record)[thread], swap_float_mode(FLUSH_DENORMALS)
        job.scratch += thread * job.size * itemsize
        across = (job.columns - 1) // (2 * job.tile) + 1
        while True:
            task = take_ticket(address)
            top = (task // across * 2 + job.colour // 2) * job.tile
            left = (task % across * 2 + job.colour % 2) * job.tile
            if top >= job.rows:
                break
            for row in range(top, min(top + job.tile, job.rows)):
                for column in range(left, min(left + job.tile, job.columns)):
                    call(job.filter_group, (job, row * job.columns + column))
        swap_float_mode(mode)

    return c_function(take_tiles, dtype), _group_filter(dtype)


def run(operands: Operands, plan: Plan) -> Result:
    noisy, pilot, corners, noise, taper = (tensor.contiguous() for tensor in operands)
    (rows, columns, count), lanes = corners.shape, VECTOR_BYTES // noisy.itemsize
    equations = -(-len(noise) // BLOCK) * BLOCK
    # Both sides are `count` times as large, and spare equations say x = x.
    start = torch.eye(equations, PITCH, dtype=noise.dtype, device=noise.device)
    torch.mul(noise, count, out=start[: len(noise), : len(noise)])
    padded_taper, threads = F.pad(taper.flatten(), (0, lanes)), threads_for(corners.numel() * PITCH)
    size = (2 * count + 2 * equations + 1) * PITCH
    result = Result(torch.zeros_like(noisy), torch.zeros_like(noisy[0]))
    scratch, (worker, filter_group) = noisy.new_zeros(threads * size), _stages(noisy.dtype)
    job = _Job(
        next_task=0,
        colour=0,
        tile=-(-(2 * plan.reach + len(taper)) // plan.stride),
        rows=rows,
        columns=columns,
        group_size=count,
        side=len(taper),
        channels=len(noisy),
        pixels=noisy[0].numel(),
        width=noisy.shape[2],
        equations=equations,
        size=size,
        pilot_share=plan.pilot_share,
        stiffening=stiffening(noisy.dtype),
        filter_group=filter_group,
        scratch=scratch.data_ptr(),
        noisy=noisy.data_ptr(),
        pilot=pilot.data_ptr(),
        corners=corners.data_ptr(),
        noise=start.data_ptr(),
        taper=padded_taper.data_ptr(),
        sums=result.sums.data_ptr(),
        weights=result.weights.data_ptr(),
    )
    for colour in range(4):
        run_workers(worker, packed(job._replace(colour=colour)), threads)
    return result
