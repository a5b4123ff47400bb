"""Fill in all of a job that one call shares with the next: everything but its addresses."""

import math
from array import array
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
import torch

from mssim_torch.kernels.ssim.centring import harmless_span, least_variance
from mssim_torch.kernels.ssim.cpu import layout
from mssim_torch.kernels.ssim.cpu.sweep import stages_for
from mssim_torch.kernels.ssim.spec import Plan
from mssim_torch.runtime.cpu.jobs import packed
from mssim_torch.runtime.cpu.readers import (
    MOST_INTERLEAVED,
    STORAGE,
    Layout,
    vector_step,
    view_like,
    writer,
)
from mssim_torch.runtime.cpu.simd import VECTOR_BYTES
from mssim_torch.runtime.tensors import volume
from mssim_torch.window import PADDINGS, Window, rounded_taps

# The words of a job that `run` fills in, in its order. A view starts with its address.
ADDRESSES = [
    layout.job_record(np.float64).fields[name][1] // 8  # type: ignore[index]
    for name in ("x", "y", "weight", "mask", "ranges", "out_x", "out_y", "scratch")
]
SUMS_ADDRESS = layout.job_record(np.float64).fields["sums"][1] // 8  # type: ignore[index]


class Prepared(NamedTuple):
    words: "array[int]"
    shape: layout.Shape
    threads: int
    out_shape: tuple[int, ...]  # as it lies in memory
    is_interleaved: bool  # whether that has the channels last
    tables: tuple[np.ndarray, np.ndarray]  # kept alive here


@lru_cache(maxsize=256)
def prepared(
    plan: Plan, layouts: tuple[Layout | None, ...], dtype: torch.dtype, outputs: int, threads: int
) -> Prepared:
    """For operands of these layouts. Gradients have their channels last if x has."""
    x, y, weight, mask = (view_like(each, dtype) for each in layouts[:4])
    assert layouts[0] is not None
    size, want_map = layouts[0][0], plan.output == "map"
    needs = layout.Needs(
        outputs, want_map, mask.present, weight.present, plan.l1_scale != 0, plan.luminance
    )
    interleaved = x.channel == 1 and x.column >= size[1]
    shape, tables = _shape(size, plan.window, dtype, needs, interleaved, threads)

    order = [0, *range(2, len(size)), 1] if interleaved and not want_map else list(range(len(size)))
    out_size = torch.Size(plan.window.map_shape(size)) if want_map else size
    out_shape = tuple(out_size[axis] for axis in order)
    strides = tuple(math.prod(out_shape[order.index(axis) + 1 :]) for axis in range(len(size)))
    out = view_like((out_size, strides, dtype) if outputs or want_map else None, dtype)
    call = layout.Call(
        c1=plan.c1,
        c2=plan.c2,
        data_range=plan.data_range,
        harmless_span=harmless_span(plan),
        least_variance=least_variance(dtype),
        scale=plan.scale,
        l1_scale=plan.l1_scale,
        has_ranges=layouts[4] is not None,
        ranges=0,
        scratch=0,
        sums=0,
        writer=writer(dtype, vector_step(out.column)) if out.present else 0,
        x=x,
        y=y,
        weight=weight,
        mask=mask,
        out_x=out,
        out_y=out,
    )
    words = array("q", (packed(shape) + packed(call)).ljust(layout.JOB_BYTES, b"\0"))
    return Prepared(words, shape, min(threads, shape.tasks), out_shape, order[1] != 1, tables)


@lru_cache(maxsize=256)
def _shape(
    size: torch.Size,
    window: Window,
    dtype: torch.dtype,
    needs: layout.Needs,
    interleaved: bool,
    threads: int,
) -> tuple[layout.Shape, tuple[np.ndarray, np.ndarray]]:
    outputs, padding = needs.outputs, PADDINGS.index(window.padding)
    taps, lanes = window.volume_taps(), VECTOR_BYTES // dtype.itemsize
    largest = layout.VOLUME_TILE if len(taps[0]) > 1 else layout.IMAGE_TILE
    depth, rows, columns = map(
        layout.split, volume(size), window.volume_pads(), map(len, taps), largest
    )
    axes, planes, tiles = (
        (depth, rows, columns),
        size[0] * size[1],
        depth.tiles * rows.tiles * columns.tiles,
    )
    packing = layout.pack(
        layout.longest_read(columns, outputs > 0), planes, tiles, lanes, dtype.itemsize, threads
    )
    # Interleaved channels share their cache lines, so one thread takes them band by band.
    together = interleaved and packing.planes == 1 and size[0] * tiles >= 2 * threads - 1
    streams = min(size[1], MOST_INTERLEAVED) if together else 1
    every_tap = [tap for axis in (1, 2, 0) for tap in rounded_taps(taps[axis], dtype)]
    constants = layout.constants(every_tap, packing).astype(STORAGE[dtype])
    spans = np.array(
        list(product(*(layout.spans(axis, outputs > 0, padding) for axis in axes))), np.int64
    )
    shape = layout.Shape(
        next_task=0,
        tasks=-(-planes // (streams * packing.planes)) * tiles,
        streams=streams,
        planes=planes,
        channels=size[1],
        tiles=tiles,
        padding=padding,
        constants=constants.ctypes.data,
        spans=spans.ctypes.data,
        want_map=needs.map,
        outputs=outputs,
        kept_sums=layout.SUMS if needs.weight or needs.l1 else 1,
        depth_axis=depth,
        row_axis=rows,
        column_axis=columns,
        packing=packing,
        at=layout.arrange(axes, packing.length, lanes, outputs),
        stages=stages_for(dtype, axes, padding, needs),
    )
    return shape, (constants, spans)
