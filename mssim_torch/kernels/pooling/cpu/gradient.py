"""The gradient of the pooling weights in closed form, a tile at a time in float64.

`docs/maths.md` derives it. Each of a tile's fields is a block of rows in scratch memory.
"""

from functools import cache
from typing import Any

import numpy as np
import torch

from mssim_torch.kernels.pooling.cpu.rows import Job, mirror, read_row, sum_across
from mssim_torch.kernels.pooling.spec import DARKEST, FLATNESS, LEAST_WEIGHT, SOFTNESS, Pooling
from mssim_torch.runtime.cpu.compiler import c_function, helper
from mssim_torch.runtime.cpu.control import call, take_ticket
from mssim_torch.runtime.cpu.jobs import record_of
from mssim_torch.runtime.cpu.readers import STORAGE, plane_index
from mssim_torch.runtime.cpu.simd import (
    ABREAST,
    absolute,
    array_at,
    at_least,
    fill,
    fma,
    fnma,
    if_less,
    inverse_root,
    lanes_of,
    load,
    refined_inverse_root,
    splat,
    store,
)

TILE = 96, 128
# The fields. The last five hold a patch's sums, and then their coefficients.
_PIXELS, _MEAN, _ROOT, _CON, _LL, _CC, _LC, _L, _C, _FIELDS = range(10)


def scratch_rows(pooling: Pooling, tile_rows: int) -> int:
    """Two rows to work in come first."""
    return 2 + _FIELDS * (tile_rows + pooling.reach())


@cache
def _box(count: int, step: int) -> int:
    """The address of a function that sums count × count values `step` apart, in place.

    It gives `rows` rows from the values at and after each place, or for the adjoint, at and before.
    """
    span = (count - 1) * step

    def box(memory: int, size: int, pitch: int, field: int, rows: int, adjoint: int) -> None:
        scratch = array_at(memory, size, np.float64)
        lanes, zero, way = ABREAST * lanes_of(scratch), splat(scratch, 0.0), 1 - 2 * adjoint
        fill(scratch, 0, 2 * pitch, zero)
        for r in range(rows):
            row = rows - 1 - r if adjoint else r
            line, terms = field + row * pitch, min(count, row // step + 1) if adjoint else count
            for c in range(0, pitch, lanes):
                if terms == count:
                    total = sum_across(scratch, line + c, count, way * step * pitch)
                else:
                    total = sum_across(scratch, line + c, terms, way * step * pitch)
                store(scratch, pitch * adjoint + c, total)
            for c in range(0, pitch, lanes):
                start = (pitch - span) * adjoint + c
                store(scratch, line + c, sum_across(scratch, start, count, step))

    return c_function(box, count, step)


@helper
def _describe_blocks(scratch: Any, start: int, apart: int, count: int, share: Any) -> None:
    """From the blocks' sums of pixels and squares to what the patches add up."""
    zero, soft, darkest = splat(scratch, 0.0), splat(scratch, SOFTNESS), splat(scratch, DARKEST)
    for i in range(start, start + count, lanes_of(scratch)):
        mean = load(scratch, i + _MEAN * apart) * share
        variance = fma(
            soft, soft, at_least(fnma(mean, mean, load(scratch, i + _ROOT * apart) * share), zero)
        )
        lum, inverse = absolute(mean), refined_inverse_root(variance, inverse_root(variance))
        con = (variance * inverse - soft) / at_least(lum, darkest)
        fields = (mean, inverse, con, lum * lum, con * con, lum * con, lum, con)
        for k in range(len(fields)):
            store(scratch, i + (_MEAN + k) * apart, fields[k])


@helper
def _weigh_patches(
    scratch: Any, line: int, apart: int, pitch: int, samples: int, centred: bool
) -> None:
    """From a row of patches' sums, and the upstream gradient in row 0, to their coefficients."""
    zero, one, flat = (
        splat(scratch, 0.0),
        splat(scratch, 1.0),
        splat(scratch, FLATNESS * samples**2),
    )
    for c in range(0, pitch, lanes_of(scratch)):
        i, lum, con = line + c, zero, zero
        ll, cc, lc = (
            load(scratch, i + _LL * apart),
            load(scratch, i + _CC * apart),
            load(scratch, i + _LC * apart),
        )
        if centred:
            lums, cons = load(scratch, i + _L * apart), load(scratch, i + _C * apart)
            lum, con = lums * splat(scratch, 1 / samples**2), cons * splat(scratch, 1 / samples**2)
            ll, cc, lc = fnma(lum, lums, ll), fnma(con, cons, cc), fnma(lum, cons, lc)
        ll, cc = at_least(ll, zero) + flat, at_least(cc, zero) + flat
        inverse = refined_inverse_root(ll * cc, inverse_root(ll * cc))
        upstream = if_less(
            fnma(lc, inverse, one), splat(scratch, LEAST_WEIGHT), zero, load(scratch, c)
        )
        by_lc = zero - upstream * inverse
        pull = upstream * lc * inverse * inverse * inverse
        by_ll, by_cc = pull * cc, pull * ll
        fields = (
            by_ll,
            by_cc,
            by_lc,
            zero - fma(by_ll, lum, by_lc * con),
            zero - fma(by_cc, con, by_lc * lum),
        )
        for k in range(5 if centred else 3):
            store(scratch, i + (_LL + k) * apart, fields[k])


@helper
def _weigh_blocks(scratch: Any, start: int, apart: int, count: int, centred: bool) -> None:
    """From the patches' coefficients at each block to its pixels' gradient, _LL + _CC · pixel."""
    zero, darkest = splat(scratch, 0.0), splat(scratch, DARKEST)
    for i in range(start, start + count, lanes_of(scratch)):
        mean, con = load(scratch, i + _MEAN * apart), load(scratch, i + _CON * apart)
        lum, by_lc = absolute(mean), load(scratch, i + _LC * apart)
        by_lum = fma(load(scratch, i + _LL * apart), lum, by_lc * con)
        by_con = fma(load(scratch, i + _CC * apart), con, by_lc * lum)
        if centred:
            by_lum, by_con = (
                by_lum + load(scratch, i + _L * apart),
                by_con + load(scratch, i + _C * apart),
            )
        by_deviation = by_con / at_least(lum, darkest)
        by_lum = if_less(lum, darkest, by_lum, fnma(by_deviation, con, by_lum))
        by_mean = if_less(zero, mean, by_lum, if_less(mean, zero, zero - by_lum, zero))
        slope = by_deviation * load(scratch, i + _ROOT * apart)
        store(scratch, i + _LL * apart, fnma(slope, mean, by_mean))
        store(scratch, i + _CC * apart, slope)


@helper
def _add_row(job: Any, out: Any, at: int, scratch: Any, first: int, count: int) -> None:
    """Add row 0, which starts at column `first`, to the pixels that it shows."""
    left, right = max(-first, 0), min(job.width - first, count)
    start = np.uint64(at + first + left)
    for c in range(np.uint64(right - left)):
        out[start + c] += scratch[np.uint64(left) + c]
    for k in range(left + count - right):
        c = k if k < left else k - left + right
        out[at + mirror(first + c, job.width)] += scratch[c]


@cache
def worker(pooling: Pooling, dtype: torch.dtype) -> int:
    centred, block, samples, _ = pooling
    real, reach, record = STORAGE[dtype], pooling.reach(), record_of(Job)

    def differentiate(thread: int, _: int, address: int) -> None:
        """A task is a plane, since its tiles add into each other's pixels."""
        job = array_at(address, 1, record)[0]
        memory, pitch, view, upstream = (
            job.scratch + 8 * thread * job.size,
            job.pitch,
            job.images,
            job.upstream,
        )
        scratch, out = array_at(memory, job.size, np.float64), array_at(job.out, job.out_size, real)
        start, apart, lanes = 2 * pitch, (job.size - 2 * pitch) // _FIELDS, lanes_of(scratch)
        zero, shared = splat(scratch, 0.0), (memory, job.size, pitch)
        plane = take_ticket(address)
        while plane < job.tasks:
            image, channel = plane // job.channels, plane % job.channels
            gain = splat(scratch, 1 / array_at(job.ranges, plane + 1, np.float64)[plane])
            for tile in range(job.down * job.across):
                top, left = (
                    job.height * (tile // job.across) // job.down,
                    job.width * (tile % job.across) // job.across,
                )
                rows = job.height * (tile // job.across + 1) // job.down - top
                columns = job.width * (tile % job.across + 1) // job.across - left
                pixel_rows, block_rows = rows + reach, rows + reach - block + 1
                for row in range(pixel_rows):
                    line, at = start + row * pitch, plane_index(view, image, channel)
                    at += mirror(top + row - job.before, job.height) * view.row
                    fill(scratch, line + (columns + reach & -lanes), line + pitch, zero)
                    read_row(job, scratch, at, left - job.before, columns + reach, line)
                    for i in range(line, line + pitch, lanes):
                        pixels = load(scratch, i) * gain
                        store(scratch, i, pixels)
                        store(scratch, i + _MEAN * apart, pixels)
                        store(scratch, i + _ROOT * apart, pixels * pixels)
                for k in (_MEAN, _ROOT):
                    call(job.block_sums, shared + (start + k * apart, block_rows, 0))
                _describe_blocks(
                    scratch, start, apart, block_rows * pitch, splat(scratch, block**-2.0)
                )

                for k in range(_LL, _FIELDS if centred else _L):
                    call(job.patch_sums, shared + (start + k * apart, rows, 0))
                fill(scratch, 0, pitch, zero)
                for row in range(rows):
                    at = (
                        plane_index(upstream, image, channel)
                        + (top + row) * upstream.row
                        + left * upstream.column
                    )
                    call(upstream.reader, (upstream, at, 1, columns, memory, job.size, 0, 0))
                    _weigh_patches(scratch, start + row * pitch, apart, pitch, samples, centred)
                for k in range(_LL, _FIELDS if centred else _L):
                    field = start + k * apart
                    fill(scratch, field + rows * pitch, field + pixel_rows * pitch, zero)
                    call(job.patch_sums, shared + (field, block_rows, 1))

                _weigh_blocks(scratch, start, apart, block_rows * pitch, centred)
                for k in (_LL, _CC):
                    call(job.block_sums, shared + (start + k * apart, pixel_rows, 1))
                share = gain * splat(scratch, block**-2.0)
                for row in range(pixel_rows):
                    for c in range(0, pitch, lanes):
                        i = start + row * pitch + c
                        total = fma(
                            load(scratch, i + _CC * apart),
                            load(scratch, i),
                            load(scratch, i + _LL * apart),
                        )
                        store(scratch, c, total * share)
                    at = (
                        plane * job.height + mirror(top + row - job.before, job.height)
                    ) * job.width
                    _add_row(job, out, at, scratch, left - job.before, columns + reach)
            plane = take_ticket(address)

    return c_function(differentiate, *pooling, dtype)


def box_functions(pooling: Pooling) -> tuple[int, int]:
    return _box(pooling.block, 1), _box(pooling.samples, pooling.step)
