"""Gather, filter and put back one group at a time, within the first-level cache.

    for each of four rounds, and each tile of that round, on whichever thread is free:
        for each group of the tile:
            gather the pilot's patches, and form S + N
            solve for M
            gather the noisy patches, and filter them
            add them into the sums, tapered and weighted

A tile is a square of groups, as wide as they reach. Those of one round touch no pixel in common, so
the sums are the same for any number of threads. In a volume it goes through all slices. The rounds:

    0 1 0 1
    2 3 2 3
    0 1 0 1
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from mssim_torch.kernels.groups import LONGEST_PATCH as PITCH
from mssim_torch.kernels.groups import Estimates, stiffening
from mssim_torch.runtime.cpu.compiler import (
    Address,
    Floats,
    Integers,
    Vector,
    c_function,
    call,
    helper,
)
from mssim_torch.runtime.cpu.launch import Launcher, threads_for
from mssim_torch.runtime.cpu.processor import VECTOR_BYTES
from mssim_torch.runtime.cpu.readers import STORAGE
from mssim_torch.runtime.cpu.simd import (
    array_at,
    fma,
    fnma,
    lanes_of,
    load,
    load_first,
    splat,
    store,
    store_first,
)
from mssim_torch.runtime.tensors import ceil_div, rounded_up

# Small dense matrices in a thread's scratch memory: a product, and a solve built on it.
#
# A matrix is the index of its first element. Rows come in blocks, and columns in whole vectors. All
# have one pitch, so that a block's rows are constant offsets and need no registers.

BLOCK = 8  # rows whose sums stay in registers during a product
_Four: TypeAlias = tuple[Vector, Vector, Vector, Vector]  # one from each of as many rows


class Columns(NamedTuple):
    """Those that matter. A few before `start` may be changed too, to fill a vector."""

    start: int
    stop: int


@helper
def _entry(memory: Floats, at: int) -> Vector:
    return splat(memory, memory[np.uint64(at)])


@helper
def _load_four(memory: Floats, at: int) -> _Four:
    return (
        load(memory, at),
        load(memory, at + PITCH),
        load(memory, at + 2 * PITCH),
        load(memory, at + 3 * PITCH),
    )


@helper
def _add_four(sums: _Four, memory: Floats, at: int, step: int, row: Vector) -> _Four:
    return (
        fma(_entry(memory, at), row, sums[0]),
        fma(_entry(memory, at + step), row, sums[1]),
        fma(_entry(memory, at + 2 * step), row, sums[2]),
        fma(_entry(memory, at + 3 * step), row, sums[3]),
    )


@helper
def add_product(
    memory: Floats,
    c: int,
    a: int,
    b: int,
    depth: int,
    columns: Columns,
    transposed: bool,
    sign: float,
) -> None:
    """C += sign · A·B, or Aᵀ·B, for one block of C's rows. `depth` is the inner length."""
    down, across = (1, PITCH) if transposed else (PITCH, 1)
    for j in range(columns.start & -lanes_of(memory), columns.stop, lanes_of(memory)):
        upper = _load_four(memory, c + j)
        lower = _load_four(memory, c + j + 4 * PITCH)
        for p in range(depth):
            row = load(memory, b + p * PITCH + j) * splat(memory, sign)
            upper = _add_four(upper, memory, a + p * across, down, row)
            lower = _add_four(lower, memory, a + p * across + 4 * down, down, row)
        for i in range(4):
            store(memory, c + j + i * PITCH, upper[i])
            store(memory, c + j + (i + 4) * PITCH, lower[i])


@helper
def _finish_row(
    memory: Floats, row: int, factors: int, step: int, count: int, columns: Columns
) -> None:
    """Take multiples of the `count` rows beside it off a row. `step` leads to the nearest."""
    for j in range(columns.start & -lanes_of(memory), columns.stop, lanes_of(memory)):
        values = load(memory, row + j)
        for i in range(count, 0, -1):
            factor = _entry(memory, factors + i * (1 if step > 0 else step))
            values = fnma(factor, load(memory, row + i * step + j), values)
        store(memory, row + j, values)


@helper
def _scale_row(memory: Floats, row: int, scale: float, columns: Columns) -> None:
    for j in range(columns.start & -lanes_of(memory), columns.stop, lanes_of(memory)):
        store(memory, row + j, load(memory, row + j) * splat(memory, scale))


@helper
def solve(memory: Floats, a: int, b: int, size: int) -> None:
    """Turn B into A⁻¹·B, and the upper triangle of the definite A into its Cholesky factor."""
    every = Columns(0, size)
    # Factor A as RᵀR, and solve with Rᵀ on the way down.
    for top in range(0, size, BLOCK):
        upper = Columns(top, size)
        add_product(memory, a + top * PITCH, a + top, a, top, upper, True, -1.0)
        add_product(memory, b + top * PITCH, a + top, b, top, every, True, -1.0)
        for i in range(top, top + BLOCK):
            diagonal = a + i * (PITCH + 1)
            _finish_row(memory, a + i * PITCH, diagonal, -PITCH, i - top, upper)
            _finish_row(memory, b + i * PITCH, diagonal, -PITCH, i - top, every)
            scale = 1 / math.sqrt(memory[np.uint64(diagonal)])
            _scale_row(memory, a + i * PITCH, scale, upper)
            _scale_row(memory, b + i * PITCH, scale, every)
    # Solve with R on the way back up.
    for top in range(size - BLOCK, -1, -BLOCK):
        done = top + BLOCK
        factors = a + top * PITCH + done
        solved = b + done * PITCH
        add_product(memory, b + top * PITCH, factors, solved, size - done, every, False, -1.0)
        for i in range(done - 1, top - 1, -1):
            diagonal = a + i * (PITCH + 1)
            _finish_row(memory, b + i * PITCH, diagonal, PITCH, done - 1 - i, every)
            _scale_row(memory, b + i * PITCH, 1 / memory[np.uint64(diagonal)], every)


class _Job(NamedTuple):
    round_number: int
    across: int  # the tiles of a round along a row
    tile: int  # groups along its side
    layers: int  # of groups, and 1 in an image
    rows: int
    columns: int
    group_size: int
    side: int
    slices: int  # of a patch
    channels: int
    pixels: int  # in a plane
    slice_pixels: int
    width: int
    equations: int  # a patch's values, in whole blocks
    size: int  # of the scratch
    pilot_share: float
    stiffening: float
    filter_group: Address
    noisy: Address = 0
    pilot: Address = 0
    corners: Address = 0
    noise: Address = 0
    taper: Address = 0
    sums: Address = 0
    weights: Address = 0


@helper
def _gather(job: _Job, planes: Floats, members: Integers, scratch: Floats) -> None:
    """The patches as rows, from the start of the scratch. A store's overhang is zeros."""
    for i in range(job.group_size):
        to = i * PITCH
        for channel in range(job.channels):
            for z in range(job.slices):
                at = channel * job.pixels + z * job.slice_pixels + members[i]
                for _ in range(job.side):
                    for x in range(0, job.side, lanes_of(scratch)):
                        store(scratch, to + x, load_first(planes, at + x, job.side - x))
                    at = at + job.width
                    to = to + job.side


@helper
def _scatter(
    job: _Job, sums: Floats, members: Integers, scratch: Floats, taper: Floats, weight: float
) -> None:
    """Add the rows at the start of the scratch to their patches in `sums`."""
    for i in range(job.group_size):
        source = i * PITCH
        for channel in range(job.channels):
            for z in range(job.slices):
                at = channel * job.pixels + z * job.slice_pixels + members[i]
                for row in range(z * job.side, (z + 1) * job.side):
                    for x in range(0, job.side, lanes_of(scratch)):
                        share = load(taper, row * job.side + x) * splat(taper, weight)
                        old = load_first(sums, at + x, job.side - x)
                        total = fma(share, load(scratch, source + x), old)
                        store_first(sums, at + x, total, job.side - x)
                    at = at + job.width
                    source = source + job.side


@helper
def _centre(job: _Job, scratch: Floats, to: int, means: int, share: float) -> None:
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


class _Matrices(NamedTuple):
    """Where each starts in scratch. The patches come first, at 0."""

    centred: int  # the patches less their mean
    system: int  # S + N
    removal: int  # N, and then M
    means: int  # one row


@helper
def _matrices(job: _Job) -> _Matrices:
    patches = job.group_size * PITCH
    square = job.equations * PITCH
    system = 2 * patches
    return _Matrices(patches, system, system + square, system + 2 * square)


@helper
def _solve_for_removal(job: _Job, scratch: Floats, at: _Matrices) -> None:
    """M, from the pilot's centred patches."""
    size = job.equations
    noise = array_at(job.noise, size * PITCH, scratch.dtype)
    for i in range(0, noise.size, lanes_of(scratch)):
        store(scratch, at.system + i, load(noise, i))
        store(scratch, at.removal + i, load(noise, i))
    for i in range(0, size, BLOCK):
        rows = at.system + i * PITCH
        add_product(
            scratch, rows, at.centred + i, at.centred, job.group_size, Columns(i, size), True, 1.0
        )
    for i in range(0, noise.size, PITCH + 1):
        scratch[at.system + i] += job.stiffening * (scratch[at.system + i] - noise[i])
    solve(scratch, at.system, at.removal, size)


@helper
def _remove_noise(job: _Job, scratch: Floats, at: _Matrices) -> float:
    """Turn the noisy patches into their estimates, and return the group's weight."""
    size = job.equations
    kept = 0.0
    for i in range(0, size * PITCH, PITCH + 1):
        kept += 1 - scratch[at.removal + i]
    if not math.isfinite(kept):  # rounding has made S + N indefinite
        return 1 / (1 + size)
    for i in range(0, job.group_size * PITCH, BLOCK * PITCH):
        add_product(scratch, i, at.centred + i, at.removal, size, Columns(0, size), False, -1.0)
    return 1 / (1 + max(kept, 0.0))


def _group_filter(dtype: torch.dtype) -> Address:
    """The stage that does one group."""
    real = STORAGE[dtype]

    def filter_group(job: _Job, group: int, memory: Address) -> None:
        """The inner steps at the top of this file."""
        scratch = array_at(memory, job.size, real)
        members = array_at(job.corners + 4 * group * job.group_size, job.group_size, np.int32)
        values = job.channels * job.pixels
        at = _matrices(job)

        _gather(job, array_at(job.pilot, values, real), members, scratch)
        _centre(job, scratch, at.centred, at.means, 0.0)
        _solve_for_removal(job, scratch, at)

        _gather(job, array_at(job.noisy, values, real), members, scratch)
        _centre(job, scratch, at.centred, at.means, job.pilot_share)
        weight = _remove_noise(job, scratch, at)

        taper = array_at(job.taper, job.slices * job.side**2 + lanes_of(scratch), real)
        _scatter(job, array_at(job.sums, values, real), members, scratch, taper, weight)
        weights = array_at(job.weights, job.pixels, real)
        for i in range(job.group_size):
            weights[members[i]] += weight

    return c_function(filter_group, dtype)


def _filter_tile(job: _Job, task: int, scratch: Address) -> None:
    """Tasks count this round's tiles, row by row. The last of them may be empty."""
    top = (task // job.across * 2 + job.round_number // 2) * job.tile
    left = (task % job.across * 2 + job.round_number % 2) * job.tile
    for layer in range(job.layers):
        for row in range(top, min(top + job.tile, job.rows)):
            first = (layer * job.rows + row) * job.columns
            for column in range(left, min(left + job.tile, job.columns)):
                call(job.filter_group, (job, first + column, scratch))


def prepare(*like: Tensor, pilot_share: float, apart: int) -> Callable[..., Estimates]:
    noisy, _, corners, noise, taper = like
    *layers, rows, columns, count = corners.shape
    lanes = VECTOR_BYTES // noisy.itemsize
    equations = rounded_up(len(noise), BLOCK)
    job = _Job(
        round_number=0,
        across=ceil_div(columns, 2 * apart),
        tile=apart,
        layers=math.prod(layers),
        rows=rows,
        columns=columns,
        group_size=count,
        side=len(taper),
        slices=len(taper) if layers else 1,
        channels=len(noisy),
        pixels=noisy[0].numel(),
        slice_pixels=math.prod(noisy.shape[-2:]),
        width=noisy.shape[-1],
        equations=equations,
        size=(2 * count + 2 * equations + 1) * PITCH,
        pilot_share=pilot_share,
        stiffening=stiffening(noisy.dtype),
        filter_group=_group_filter(noisy.dtype),
    )
    rounds = [
        Launcher(
            c_function(_filter_tile),
            job._replace(round_number=number),
            tasks=ceil_div(rows, 2 * apart) * job.across,
            threads=threads_for(corners.numel() * PITCH),
            scratch=job.size,
            dtype=noisy.dtype,
            is_cleared=True,
        )
        for number in range(4)
    ]

    def run(
        noisy: Tensor, pilot: Tensor, corners: Tensor, noise: Tensor, taper: Tensor
    ) -> Estimates:
        # Both sides are `count` times as large, and spare equations say x = x.
        start = torch.eye(equations, PITCH, dtype=noise.dtype, device=noise.device)
        torch.mul(noise, count, out=start[: len(noise), : len(noise)])
        estimates = Estimates(noisy.new_zeros(noisy.shape), noisy.new_zeros(noisy.shape[1:]))
        buffers = {
            "noisy": noisy.contiguous(),
            "pilot": pilot.contiguous(),
            "corners": corners.contiguous(),
            "noise": start,
            "taper": F.pad(taper.flatten(), (0, lanes)),
        }
        for launch in rounds:
            launch(**buffers, sums=estimates.sums, weights=estimates.weights)
        return estimates

    return run
