"""The SSIM pass on Numba. Start with `sweep.py`, which shows the algorithm.

Python    this file fills in a job, runs it, and collects the sums
          `tiling` cuts the work up, and `job` has the record and its scratch memory
compiled  `sweep` leads each tile through the stages:
          `tiles`, `reading`, `blur`, `scoring` or `terms`, and `writing`
"""

import math
from array import array
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from mssim_torch.kernels.cpu.ssim import reading, scoring, terms, tiles, tiling, writing
from mssim_torch.kernels.cpu.ssim.blur import (
    blur_across,
    blur_back_across,
    blur_back_slices,
    blur_down,
    blur_slices,
)
from mssim_torch.kernels.cpu.ssim.job import (
    MOMENTS,
    PROBES,
    SUMS,
    Call,
    Exponents,
    Needs,
    Probed,
    Shape,
    Stages,
    arrange,
    constants,
    job_record,
    ring_step,
)
from mssim_torch.kernels.cpu.ssim.sweep import kernel, sweep_band
from mssim_torch.kernels.cpu.ssim.tiling import BAND_ROWS, Axis
from mssim_torch.kernels.pyramid import halved_shape
from mssim_torch.kernels.ssim.centring import harmless_span
from mssim_torch.kernels.ssim.spec import (
    TERMS,
    Kept,
    Operands,
    Plan,
    Result,
    Run,
    by_symmetry,
    check_taps,
    kept_in_volume,
    terms_as_images,
)
from mssim_torch.padding import Border
from mssim_torch.runtime.cpu.compiler import Address, c_function
from mssim_torch.runtime.cpu.launch import Launcher, threads_for
from mssim_torch.runtime.cpu.processor import VECTOR_BYTES
from mssim_torch.runtime.cpu.readers import (
    MOST_INTERLEAVED,
    STORAGE,
    View,
    transposer,
    vector_step,
    view_like,
    view_of,
    writer,
)
from mssim_torch.runtime.steps import planned
from mssim_torch.runtime.tensors import (
    CPU,
    ceil_div,
    for_each_plane,
    host_buffer,
    volume,
    working_dtype,
)
from mssim_torch.window import Window, rounded_taps

_MOST_TAPS = 127  # the blur is unrolled, and more would take too long to compile


class Work(NamedTuple):
    """How a pass is cut up, whatever its constants."""

    shape: Shape
    constants: np.ndarray  # the tables of these names in the job
    spans: np.ndarray


class _Job(NamedTuple):
    launch: Launcher
    shape: Shape
    out_shape: tuple[int, ...]  # as it lies in memory
    is_interleaved: bool  # whether that has the channels last


@terms_as_images
@by_symmetry
def prepare(*like: Tensor, plan: Plan, want_x: bool, want_y: bool) -> Run:
    """With `plan.halves` it halves each band as it reads it, which spares a second fetch."""
    check_taps(plan, _MOST_TAPS)
    operands = Operands(*like)
    size = operands.x.shape
    dtype = working_dtype(operands.x, operands.y)
    want_map = plan.output == "map"
    gradients = 0 if want_map else want_x + want_y
    # A sum cancels its windows' rounding errors. In a map each stands alone, and reaches 1e-4.
    # For the terms, see `ssim/scoring.py`.
    arithmetic = torch.float64 if want_map or plan.exponents is not None else dtype
    halves = plan.halves and _can_halve(operands, plan, arithmetic)
    job = _job(operands, plan, arithmetic, gradients, halves)
    planes = job.shape.planes
    in_float64: _Job | None = None  # compiled when a plane first needs it

    def run(
        x: Tensor, y: Tensor, weight: Tensor | None, mask: Tensor | None, ranges: Tensor | None
    ) -> Result:
        nonlocal in_float64
        out_x = host_buffer(job.out_shape, dtype) if gradients or want_map else None
        out_y = host_buffer(job.out_shape, dtype) if gradients == 2 else None
        sums = _zeros(2 * planes * job.shape.sums_per_plane)  # all of the value, then of the mass
        settled = _zeros(planes + 2)
        buffers = {
            "x": x,
            "y": y,
            "weight": None if weight is None else _readable(weight, plan, dtype),
            "mask": mask,
            "ranges": None if ranges is None else for_each_plane(ranges, x),
            "out_x": out_x,
            "out_y": out_y,
            "sums": sums,
            "settled": settled,
            "probes": _zeros(planes * job.shape.parts * PROBES),
        }
        halved = None
        if halves:
            halved = host_buffer(halved_shape(size), dtype), host_buffer(halved_shape(size), dtype)
            buffers["halved_x"], buffers["halved_y"] = halved
        job.launch(**buffers)
        if arithmetic == torch.float32 and settled[planes] < planes:
            operands = Operands(x, y, weight, mask, ranges)
            in_float64 = in_float64 or _job(operands, plan, torch.float64, gradients, False)
            in_float64.launch(**buffers)

        if want_map:
            return Result(cast(Tensor, out_x))
        if job.is_interleaved:
            out_x, out_y = (t if t is None else t.movedim(-1, 1) for t in (out_x, out_y))
        has_mass = weight is not None or plan.sums_errors
        value, mass = _collected(sums, size, plan, dtype, has_mass)
        return Result(value, mass, out_x, out_y, halved)

    return run


def _can_halve(operands: Operands, plan: Plan, arithmetic: torch.dtype) -> bool:
    """Only images in the job's own dtype whose columns lie side by side, and not over a mask."""
    x, y = operands.x, operands.y
    is_plain = x.dtype == y.dtype == arithmetic and x.stride(-1) == y.stride(-1) == 1
    return is_plain and x.dim() == 4 and not plan.renormalize


def _readable(weight: Tensor | None, plan: Plan, dtype: torch.dtype) -> Tensor | None:
    if weight is None or plan.output == "map":
        return None
    return weight if weight.dtype in STORAGE else weight.to(dtype)


def _zeros(count: int) -> "array[float]":
    return array("d", bytes(8 * count))


def _collected(
    sums: "array[float]", size: torch.Size, plan: Plan, dtype: torch.dtype, has_mass: bool
) -> tuple[Tensor, Tensor | None]:
    """The plan's value and mass, from the tiles' sums."""
    if plan.output == "total":
        total = sum(sums[: len(sums) // 2]) + plan.bias
        return torch.scalar_tensor(total, dtype=dtype, device=CPU), None
    by_plane = np.frombuffer(sums).reshape(2, *size[:2], -1).sum(-1).astype(STORAGE[dtype])
    if plan.output == "parts":
        return torch.from_numpy(by_plane[: 1 + has_mass, ..., None]), None
    values, masses = by_plane
    return torch.from_numpy(values.copy()), torch.from_numpy(masses.copy()) if has_mass else None


def _job(like: Operands, plan: Plan, dtype: torch.dtype, gradients: int, halves: bool) -> _Job:
    """One that computes in `dtype`. Gradients have their channels last if x has."""
    size = like.x.shape
    out_dtype = working_dtype(like.x, like.y)
    x = view_of(like.x, dtype)
    weight = view_of(_readable(like.weight, plan, out_dtype), dtype)
    has_terms = plan.exponents is not None
    needs = Needs(
        gradients=gradients,
        moments=MOMENTS + has_terms,
        coefficients=2 + gradients + (has_terms and gradients == 2),
        maps=TERMS if plan.apart else 1,
        map=plan.output == "map",
        mask=like.mask is not None,
        weight=weight.present,
        l1=plan.l1_scale != 0,
        errors=plan.l1_scale != 0 or plan.sums_errors,
        luminance=plan.luminance,
        renormalizes=plan.renormalize,
        halves=halves,
    )
    has_channels_last = x.channel == 1 and x.column >= size[1]
    threads = threads_for(size.numel())
    # Apart from the rest, so that a range that changes with each batch does not repeat it.
    shape, constants, spans = planned(
        _cut_up,
        size=size,
        window=plan.window,
        kept=kept_in_volume(plan),
        dtype=dtype,
        out_dtype=out_dtype,
        needs=needs,
        has_channels_last=has_channels_last,
        threads=threads,
    )

    is_interleaved = has_channels_last and not needs.map
    gradient_size = plan.window.gradient_shape(size) if shape.keeps_margins else size
    out_size = plan.window.map_shape(size) if needs.map else gradient_size
    out_size = [needs.maps * out_size[0], *out_size[1:]] if needs.map else out_size
    out_shape, out_strides = _in_memory(out_size, is_interleaved)
    out = view_like(out_size, out_strides, out_dtype, dtype) if gradients or needs.map else View()
    alpha, beta, gamma = plan.exponents or Exponents()
    call = Call(
        c1=plan.c1,
        c2=plan.c2,
        data_range=plan.data_range,
        harmless_span=harmless_span(plan),
        scale=plan.scale,
        l1_scale=plan.l1_scale,
        exponents=Exponents(alpha * plan.luminance, beta, gamma),
        has_ranges=like.ranges is not None,
        writer=writer(out_dtype, dtype, vector_step(out.column)) if out.present else 0,
        x=x,
        y=view_of(like.y, dtype),
        weight=weight,
        mask=view_of(like.mask, dtype),
        out_x=out,
        out_y=out,
    )
    launch = Launcher(
        kernel(dtype),
        shape,
        call,
        tasks=shape.tasks,
        threads=threads,
        scratch=shape.siblings * shape.at.total,
        dtype=dtype,
        record=job_record(dtype),
        copies=shape.siblings,
        tables={"constants": constants, "spans": spans},
    )
    return _Job(launch, shape, out_shape, is_interleaved)


def _in_memory(size: Sequence[int], channels_last: bool) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """A dense tensor's axes in the order of memory, and its strides in the order of `size`."""
    axes = range(len(size))
    order = [0, *axes[2:], 1] if channels_last else list(axes)
    stored = tuple(size[axis] for axis in order)
    return stored, tuple(math.prod(stored[order.index(axis) + 1 :]) for axis in axes)


def _cut_up(
    size: torch.Size,
    window: Window,
    kept: tuple[Kept, ...],
    dtype: torch.dtype,
    out_dtype: torch.dtype,
    needs: Needs,
    has_channels_last: bool,
    threads: int,
) -> Work:
    """Into tiles and parts, with the stages that they go through."""
    has_gradient = needs.gradients > 0
    borders = window.volume_borders()
    lanes = VECTOR_BYTES // dtype.itemsize
    deep, down, across = window.volume_taps()
    largest = tiling.VOLUME_TILE if len(deep) > 1 else tiling.IMAGE_TILE
    taps = map(len, window.volume_taps())
    depth, rows, columns = map(tiling.split, volume(size), borders, taps, kept, largest)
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
    by_axis = [tiling.spans(axis, has_gradient) for axis in (depth, rows, columns)]
    groups = ceil_div(planes, siblings * packing.planes)  # of planes that share their tasks
    # Tiles alone decide this, or the order of a sum would depend on the threads.
    keeps_margins = any(
        tiling.separates(border, length, span.start)
        for border, length, spans in zip(borders, volume(size), by_axis, strict=True)
        for span in spans[1:]
    )
    copies_pixels = any(border.copies for border in borders)
    folds = has_gradient and copies_pixels and not keeps_margins
    folded = borders if folds else [Border(0)] * 3
    every_part = tiling.parts_of_plane(by_axis, folded, volume(size), groups, threads)
    spans = np.array(every_part, np.int64)
    slice_steps, row_steps = (max(map(tiling.steps, each)) for each in by_axis[:2])
    sums_per_slice = ceil_div(row_steps, BAND_ROWS * tiling.BANDS_PER_SUM)
    shape = Shape(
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
        copies_pixels=copies_pixels,
        keeps_margins=keeps_margins,
        needs=needs,
        kept_sums=SUMS if needs.weight or needs.errors else 1,
        probed=scoring.rows_to_probe(rows, window, kept) if dtype == torch.float32 else Probed(),
        depth_axis=depth,
        row_axis=rows,
        column_axis=columns,
        packing=packing,
        at=arrange(depth, rows, columns, packing.length, lanes, needs),
        stages=stages_for(dtype, out_dtype, depth, rows, columns, folds, needs),
    )
    return Work(shape, vectors, spans)


def stages_for(
    working: torch.dtype,
    out_dtype: torch.dtype,
    depth: Axis,
    rows: Axis,
    columns: Axis,
    folds: bool,
    needs: Needs,
) -> Stages:
    """Compile the stages that the job will call. The others' addresses are 0."""
    has_gradient = needs.gradients > 0
    is_volume = depth.taps > 1
    blurs_mask = needs.renormalizes
    is_probed = working == torch.float32
    band_rows = 1 if rows.length == rows.taps == 1 else BAND_ROWS  # a signal has one

    def compiled(stage: Callable[..., None], *variant: object, needed: bool = True) -> Address:
        return c_function(stage, working, *variant, job=job_record(working)) if needed else 0

    def down(squares: bool) -> Address:
        return blur_down(rows.taps, band_rows, needs.moments, squares, working)

    for_score = needs.weight, needs.renormalizes, needs.luminance, needs.map, needs.gradients
    if needs.moments > MOMENTS:
        for_terms = (
            out_dtype,
            needs.maps,
            needs.weight,
            needs.renormalizes,
            needs.map,
            needs.gradients,
        )
        score = compiled(terms.scorer(*for_terms), *for_terms)
    else:
        score = compiled(scoring.scorer(working, *for_score), *for_score)
    for_gradient = needs.coefficients, needs.l1, needs.renormalizes
    write_rows = writing.fold_rows if folds else writing.write_rows
    return Stages(
        start_tile=compiled(tiles.start_tile),
        finish_sum=compiled(tiles.finish_sum),
        sweep_band=compiled(sweep_band),
        read_rows=compiled(reading.read_rows),
        read_band=compiled(reading.read_band),
        score=score,
        to_history=transposer(working, True, ring_step(2)),
        down=down(not is_volume),
        across=blur_across(columns.taps, needs.moments, working),
        copy_border=compiled(reading.copy_border, needed=columns.before >= 0),
        add_errors=compiled(reading.add_errors, needed=needs.errors),
        read_mask_band=compiled(reading.read_mask_band, needed=needs.mask),
        to_mask_history=transposer(working, True, ring_step(1)) if needs.mask else 0,
        mask_slices=blur_slices(depth.taps, 1, working) if blurs_mask and is_volume else 0,
        mask_down=down(False) if blurs_mask else 0,
        mask_across=blur_across(columns.taps, 1, working) if blurs_mask else 0,
        halve_band=compiled(reading.halve_band, needed=needs.halves),
        take_weights=compiled(reading.take_weights, needed=needs.weight),
        blur_slices=blur_slices(depth.taps, needs.moments, working) if is_volume else 0,
        slices_adjoint=blur_back_slices(depth.taps, working) if is_volume and has_gradient else 0,
        write_map=compiled(writing.write_map, needed=needs.map),
        write_gradient=compiled(
            writing.gradient_writer(*for_gradient), *for_gradient, needed=has_gradient
        ),
        write_rows=compiled(write_rows, needed=has_gradient),
        down_adjoint=down(False) if has_gradient else 0,
        across_adjoint=blur_back_across(columns.taps, needs.coefficients, working)
        if has_gradient
        else 0,
        to_segments=transposer(working, True, 1) if needs.weight else 0,
        from_segments=transposer(working, False, 1) if has_gradient or needs.map else 0,
        probe_windows=compiled(scoring.probe_windows, needed=is_probed),
        probe_gradients=compiled(scoring.probe_gradients, needed=is_probed and has_gradient),
        finish_probes=compiled(scoring.finish_probes, needed=is_probed),
        settle=compiled(scoring.settle, needed=is_probed),
    )
