"""The SSIM pass on Numba. Start with `sweep.py`, which shows the algorithm.

Python    this file fills in a job, runs it, and collects the sums
          `tiling` cuts the work up, and `job` has the record and its scratch memory
compiled  `sweep` leads each tile through the stages:
          `tiles`, `reading`, `blur`, `scoring` and `writing`
          `rounding` tells which planes float32 cannot serve
"""

import math
from array import array
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mssim_torch.kernels.ssim.centring import harmless_span
from mssim_torch.kernels.ssim.cpu import reading, rounding, scoring, tiles, tiling, writing
from mssim_torch.kernels.ssim.cpu.blur import (
    blur_across,
    blur_back_across,
    blur_back_slices,
    blur_down,
    blur_slices,
)
from mssim_torch.kernels.ssim.cpu.job import (
    JOB_BYTES,
    MOMENTS,
    PROBES,
    SUMS,
    Call,
    Needs,
    Probed,
    Shape,
    Stages,
    arrange,
    constants,
    job_record,
    ring_step,
)
from mssim_torch.kernels.ssim.cpu.sweep import sweep_band, worker
from mssim_torch.kernels.ssim.cpu.tiling import BAND_ROWS, ZEROS, Axis
from mssim_torch.kernels.ssim.spec import Operands, Plan, Result
from mssim_torch.runtime.cpu.compiler import c_function
from mssim_torch.runtime.cpu.hints import Address
from mssim_torch.runtime.cpu.jobs import packed
from mssim_torch.runtime.cpu.processor import VECTOR_BYTES
from mssim_torch.runtime.cpu.readers import (
    MOST_INTERLEAVED,
    STORAGE,
    Layout,
    vector_step,
    view_like,
    writer,
)
from mssim_torch.runtime.cpu.segments import transposer
from mssim_torch.runtime.cpu.threads import run_workers, threads_for
from mssim_torch.runtime.tensors import (
    CPU,
    ceil_div,
    for_each_plane,
    host_buffer,
    volume,
    working_dtype,
)
from mssim_torch.window import PADDINGS, Window, rounded_taps


def _word_of(name: str) -> int:
    """Where a field starts among a job's words of eight bytes. A view starts with its address."""
    fields = job_record(torch.float64).fields
    assert fields is not None
    return fields[name][1] // 8


# The words that `run` fills in, in its order.
ADDRESS_WORDS = [
    _word_of(name)
    for name in (*Operands._fields, "out_x", "out_y", "halved_x", "halved_y", "scratch")
]
SUMS_WORD, PROBES_WORD, SETTLED_WORD = map(_word_of, ("sums", "probes", "settled"))


class Prepared(NamedTuple):
    words: "array[int]"
    shape: Shape
    threads: int
    out_shape: tuple[int, ...]  # as it lies in memory
    is_interleaved: bool  # whether that has the channels last
    tables: tuple[np.ndarray, np.ndarray]  # the job holds only their addresses


@lru_cache(maxsize=256)
def prepared(
    plan: Plan,
    layouts: tuple[Layout | None, ...],
    dtype: torch.dtype,
    out_dtype: torch.dtype,
    gradients: int,
    halves: bool,
    threads: int,
) -> Prepared:
    """For operands of these layouts, computed in `dtype`.

    Gradients have their channels last if x has.
    """
    x_layout, *_, ranges_layout = layouts
    assert x_layout is not None
    size, _, _ = x_layout
    x, y, weight, mask = (view_like(each, dtype) for each in layouts[:4])
    needs = Needs(
        gradients=gradients,
        map=plan.output == "map",
        mask=mask.present,
        weight=weight.present,
        l1=plan.l1_scale != 0,
        luminance=plan.luminance,
        renormalizes=plan.renormalize,
        halves=halves,
    )
    has_channels_last = x.channel == 1 and x.column >= size[1]
    shape, tables = _shape(size, plan.window, dtype, needs, has_channels_last, threads)

    is_interleaved = has_channels_last and not needs.map
    out_size = torch.Size(plan.window.map_shape(size)) if needs.map else size
    out_shape, out_strides = _in_memory(out_size, is_interleaved)
    out = view_like((out_size, out_strides, out_dtype) if gradients or needs.map else None, dtype)
    call = Call(
        c1=plan.c1,
        c2=plan.c2,
        has_luminance=plan.luminance,
        data_range=plan.data_range,
        harmless_span=harmless_span(plan),
        scale=plan.scale,
        l1_scale=plan.l1_scale,
        has_ranges=ranges_layout is not None,
        ranges=0,
        halves=halves,
        halved_x=0,
        halved_y=0,
        scratch=0,
        sums=0,
        probes=0,
        settled=0,
        writer=writer(out_dtype, dtype, vector_step(out.column)) if out.present else 0,
        x=x,
        y=y,
        weight=weight,
        mask=mask,
        out_x=out,
        out_y=out,
    )
    words = array("q", (packed(shape) + packed(call)).ljust(JOB_BYTES, b"\0"))
    return Prepared(words, shape, min(threads, shape.tasks), out_shape, is_interleaved, tables)


def _in_memory(size: torch.Size, channels_last: bool) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """A dense tensor's axes in the order of memory, and its strides in the order of `size`."""
    axes = range(len(size))
    order = [0, *axes[2:], 1] if channels_last else list(axes)
    stored = tuple(size[axis] for axis in order)
    return stored, tuple(math.prod(stored[order.index(axis) + 1 :]) for axis in axes)


@lru_cache(maxsize=256)
def _shape(
    size: torch.Size,
    window: Window,
    dtype: torch.dtype,
    needs: Needs,
    has_channels_last: bool,
    threads: int,
) -> tuple[Shape, tuple[np.ndarray, np.ndarray]]:
    """Cut the work up. The arrays are those that the shape's two addresses point to."""
    has_gradient = needs.gradients > 0
    padding = PADDINGS.index(window.padding)
    lanes = VECTOR_BYTES // dtype.itemsize
    deep, down, across = window.volume_taps()
    largest = tiling.VOLUME_TILE if len(deep) > 1 else tiling.IMAGE_TILE
    taps = map(len, window.volume_taps())
    depth, rows, columns = map(tiling.split, volume(size), window.volume_pads(), taps, largest)
    images, channels = size[:2]
    planes = images * channels
    tile_count = depth.tiles * rows.tiles * columns.tiles
    width = tiling.longest_read(columns, has_gradient)
    packing = tiling.pack(width, planes, tile_count, lanes, dtype.itemsize, threads)
    # Siblings make fewer tasks, so there must be about two left for each thread.
    has_siblings = (
        has_channels_last and packing.planes == 1 and images * tile_count >= 2 * threads - 1
    )
    siblings = min(channels, MOST_INTERLEAVED) if has_siblings else 1

    every_tap = [tap for axis in (down, across, deep) for tap in rounded_taps(axis, dtype)]
    vectors = constants(every_tap, packing).astype(STORAGE[dtype])
    by_axis = [tiling.spans(axis, has_gradient, padding) for axis in (depth, rows, columns)]
    groups = ceil_div(planes, siblings * packing.planes)  # of planes that share their tasks
    every_part = tiling.parts_of_plane(by_axis, padding, groups, threads)
    spans = np.array(every_part, np.int64)
    slice_steps, row_steps = (max(map(tiling.steps, each)) for each in by_axis[:2])
    sums_per_slice = ceil_div(row_steps, BAND_ROWS * tiling.BANDS_PER_SUM)
    shape = Shape(
        next_task=0,
        finished_tasks=0,
        tasks=groups * len(every_part),
        siblings=siblings,
        planes=planes,
        channels=channels,
        parts=len(every_part),
        parts_per_tile=len(every_part) // tile_count,
        sums_per_slice=sums_per_slice,
        sums_per_tile=sums_per_slice * slice_steps,
        sums_per_plane=sums_per_slice * slice_steps * tile_count,
        bands_per_sum=tiling.BANDS_PER_SUM,
        padding=padding,
        constants=vectors.ctypes.data,
        spans=spans.ctypes.data,
        want_map=needs.map,
        renormalizes=needs.renormalizes,
        gradients=needs.gradients,
        kept_sums=SUMS if needs.weight or needs.l1 else 1,
        probed=rounding.rows_to_probe(rows, down) if dtype == torch.float32 else Probed(),
        depth_axis=depth,
        row_axis=rows,
        column_axis=columns,
        packing=packing,
        at=arrange(
            depth,
            rows,
            columns,
            packing.length,
            lanes,
            needs.gradients,
            needs.mask,
            needs.renormalizes,
        ),
        stages=stages_for(dtype, depth, rows, columns, padding, needs),
    )
    return shape, (vectors, spans)


def stages_for(
    working: torch.dtype, depth: Axis, rows: Axis, columns: Axis, padding: int, needs: Needs
) -> Stages:
    """Compile the stages that the job will call. The others' addresses are 0."""
    has_gradient = needs.gradients > 0
    copies_pixels = padding > ZEROS
    is_volume = depth.taps > 1
    blurs_mask = needs.renormalizes
    is_probed = working == torch.float32
    band_rows = 1 if rows.length == rows.taps == 1 else BAND_ROWS  # a signal has one

    def compiled(stage: Callable[..., None], *variant: object, needed: bool = True) -> Address:
        return c_function(stage, working, *variant, job=job_record(working)) if needed else 0

    for_score = needs.weight, needs.renormalizes, needs.luminance, needs.map, needs.gradients
    for_gradient = needs.gradients == 2, needs.l1, needs.renormalizes
    write_rows = writing.fold_rows if copies_pixels else writing.write_rows
    return Stages(
        start_tile=compiled(tiles.start_tile),
        finish_sum=compiled(tiles.finish_sum),
        sweep_band=compiled(sweep_band),
        read_rows=compiled(reading.read_rows),
        read_band=compiled(reading.read_band),
        score=compiled(scoring.scorer(working, *for_score), *for_score),
        to_history=transposer(working, True, ring_step(2)),
        down=blur_down(rows.taps, band_rows, not is_volume, working),
        across=blur_across(columns.taps, MOMENTS, working),
        copy_border=compiled(reading.copy_border, needed=copies_pixels),
        add_errors=compiled(reading.add_errors, needed=needs.l1),
        read_mask_band=compiled(reading.read_mask_band, needed=needs.mask),
        to_mask_history=transposer(working, True, ring_step(1)) if needs.mask else 0,
        mask_slices=blur_slices(depth.taps, False, working) if blurs_mask and is_volume else 0,
        mask_down=blur_down(rows.taps, band_rows, False, working) if blurs_mask else 0,
        mask_across=blur_across(columns.taps, 1, working) if blurs_mask else 0,
        halve_band=compiled(reading.halve_band, needed=needs.halves),
        take_weights=compiled(reading.take_weights, needed=needs.weight),
        blur_slices=blur_slices(depth.taps, True, working) if is_volume else 0,
        slices_adjoint=blur_back_slices(depth.taps, working) if is_volume and has_gradient else 0,
        write_map=compiled(writing.write_map, needed=needs.map),
        write_gradient=compiled(
            writing.gradient_writer(*for_gradient), *for_gradient, needed=has_gradient
        ),
        write_rows=compiled(write_rows, needed=has_gradient),
        down_adjoint=blur_down(rows.taps, band_rows, False, working) if has_gradient else 0,
        across_adjoint=blur_back_across(columns.taps, needs.gradients, working)
        if has_gradient
        else 0,
        to_segments=transposer(working, True, 1) if needs.weight else 0,
        from_segments=transposer(working, False, 1) if has_gradient or needs.map else 0,
        probe_windows=compiled(rounding.probe_windows, needed=is_probed),
        probe_gradients=compiled(rounding.probe_gradients, needed=is_probed and has_gradient),
        finish_probes=compiled(rounding.finish_probes, needed=is_probed),
        settle=compiled(rounding.settle, needed=is_probed),
    )


def run(
    operands: Operands,
    plan: Plan,
    want_x: bool,
    want_y: bool,
    halves: tuple[Tensor, Tensor] | None = None,
) -> Result:
    """The operation's form for the CPU. It can also fill `halves`, for `kernels/scale`."""
    x, y, weight, mask, ranges = operands
    dtype = working_dtype(x, y)
    want_map = plan.output == "map"
    gradients = 0 if want_map else want_x + want_y
    if want_map:
        weight = None
    elif weight is not None and weight.dtype not in STORAGE:
        weight = weight.to(dtype)
    if ranges is not None:
        ranges = for_each_plane(ranges, x)
    inputs = x, y, weight, mask, ranges
    layouts = tuple([t if t is None else (t.shape, t.stride(), t.dtype) for t in inputs])
    threads = threads_for(x.numel())
    # A sum cancels its windows' rounding errors. In a map each stands alone, and reaches 1e-4.
    arithmetic = torch.float64 if want_map else dtype
    job = prepared(plan, layouts, arithmetic, dtype, gradients, halves is not None, threads)

    out_x = host_buffer(job.out_shape, dtype) if gradients or want_map else None
    out_y = host_buffer(job.out_shape, dtype) if gradients == 2 else None
    planes = job.shape.planes
    sum_count = planes * job.shape.sums_per_plane
    sums = _zeros(2 * sum_count)  # all of the value, and then all of the mass
    settled = _zeros(planes + 1)  # a mark for each plane, and then their count
    tensors = *inputs, out_x, out_y, *(halves or (None, None))
    _run_job(job, arithmetic, tensors, sums, settled)
    if arithmetic == torch.float32 and settled[-1] < planes:
        again = prepared(plan, layouts, torch.float64, dtype, gradients, False, threads)
        _run_job(again, torch.float64, tensors, sums, settled)

    if want_map:
        assert out_x is not None
        return Result(out_x, None, None, None)
    if job.is_interleaved:
        out_x, out_y = (t if t is None else t.movedim(-1, 1) for t in (out_x, out_y))
    if plan.output == "total":
        total = sum(sums[:sum_count]) + plan.bias
        return Result(torch.scalar_tensor(total, dtype=dtype, device=CPU), None, out_x, out_y)
    by_plane = np.frombuffer(sums).reshape(2, *x.shape[:2], -1).sum(-1).astype(STORAGE[dtype])
    if plan.output == "parts":
        parts = by_plane[: 1 if weight is None else 2, ..., None]
        return Result(torch.from_numpy(parts), None, out_x, out_y)
    values, masses = by_plane
    mass = None if weight is None else torch.from_numpy(masses.copy())
    return Result(torch.from_numpy(values.copy()), mass, out_x, out_y)


def _zeros(count: int) -> "array[float]":
    return array("d", bytes(8 * count))


def _run_job(
    job: Prepared,
    arithmetic: torch.dtype,
    tensors: Sequence[Tensor | None],
    sums: "array[float]",
    settled: "array[float]",
) -> None:
    """For the planes that are not settled yet. `tensors` has the order of ADDRESS_WORDS."""
    shape = job.shape
    scratch = host_buffer((job.threads * shape.siblings * shape.at.total,), arithmetic)
    probes = _zeros(shape.planes * shape.parts * PROBES)
    words = job.words[:]
    for word, tensor in zip(ADDRESS_WORDS, (*tensors, scratch), strict=True):
        if tensor is not None:
            words[word] = tensor.data_ptr()
    words[SUMS_WORD], _ = sums.buffer_info()
    words[PROBES_WORD], _ = probes.buffer_info()
    words[SETTLED_WORD], _ = settled.buffer_info()
    run_workers(worker(arithmetic), words * shape.siblings, job.threads)
