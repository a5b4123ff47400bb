"""The record that Python hands to the workers, and that every stage gets as `job`."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import torch

from mssim_torch.kernels.ssim.cpu.scratch import Scratch
from mssim_torch.kernels.ssim.cpu.tiling import Axis, Packing, Span
from mssim_torch.runtime.cpu.hints import Address, Floats
from mssim_torch.runtime.cpu.jobs import record_of
from mssim_torch.runtime.cpu.readers import STORAGE, View


class Stages(NamedTuple):
    """Each function that the job calls."""

    start_tile: Address
    finish_sum: Address
    sweep_band: Address
    read_rows: Address
    read_band: Address
    score: Address
    to_history: Address
    down: Address
    across: Address
    # Those that only some jobs need, and compile:
    copy_border: Address
    add_errors: Address
    read_mask_band: Address
    to_mask_history: Address
    mask_slices: Address
    mask_down: Address
    mask_across: Address
    halve_band: Address
    take_weights: Address
    blur_slices: Address
    slices_adjoint: Address
    write_map: Address
    write_gradient: Address
    write_rows: Address
    down_adjoint: Address
    across_adjoint: Address
    to_segments: Address
    from_segments: Address
    probe_windows: Address
    probe_gradients: Address
    finish_probes: Address
    settle: Address


class Needs(NamedTuple):
    """What decides which of them."""

    gradients: int  # 0, 1 for x, or 2
    map: bool
    mask: bool
    weight: bool
    l1: bool
    luminance: bool
    renormalizes: bool
    halves: bool


class Probed(NamedTuple):
    """The rows of windows that `rounding.py` looks at. In float64 there are none."""

    first: int = 0
    step: int = 0
    stop: int = 0


@dataclass
class Shape:
    """The part of a job that follows from the images' shape and the window."""

    next_task: int
    finished_tasks: int
    tasks: int
    # How many tiles a task takes through each band in turn. Channels that come last share their
    # cache lines, so their tiles are such *siblings*. Each has its own copy of the job.
    siblings: int
    planes: int
    channels: int
    parts: int  # of all a plane's tiles
    parts_per_tile: int
    sums_per_slice: int  # of a tile
    sums_per_tile: int
    sums_per_plane: int
    bands_per_sum: int
    padding: int
    constants: Address  # of the vectors that scratch starts with
    spans: Address  # of each part's three
    want_map: bool
    renormalizes: bool
    gradients: int
    kept_sums: int  # how many of the SUMS are in use
    probed: Probed
    depth_axis: Axis
    row_axis: Axis
    column_axis: Axis
    packing: Packing
    at: Scratch
    stages: Stages


@dataclass
class Call:
    """The part that follows from the plan and the tensors."""

    c1: float
    c2: float
    has_luminance: bool
    data_range: float
    harmless_span: float  # as a share of the range
    scale: float
    l1_scale: float
    has_ranges: bool
    ranges: Address  # of one for each plane
    halves: bool
    halved_x: Address  # dense, as is the next
    halved_y: Address
    scratch: Address
    sums: Address
    probes: Address
    settled: Address  # of a mark for each plane whose results are final already
    writer: Address
    x: View
    y: View
    weight: View
    mask: View
    out_x: View  # the map, or the gradient for x
    out_y: View


@dataclass
class Tile:
    """The part that a worker fills in for its current tile, or part of one."""

    depth: Span
    rows: Span
    columns: Span
    part: int
    plane: int  # the first of those that share the lanes
    present_planes: int  # the batch's last task may have fewer than the packing
    is_inside: bool  # whether its segments hold only columns of the image
    prefetch_offset: int  # siblings each prefetch another part of the rows that they share


class Job(Shape, Call, Tile):
    """All three as the stages see them."""

    real: Floats  # never read: it tells the working dtype, and keeps threads' cache lines apart


@cache
def job_record(working: torch.dtype) -> np.dtype:
    fields = [field for part in (Shape, Call, Tile) for field in record_of(part).descr]
    return np.dtype([*fields, ("real", STORAGE[working], (64 // working.itemsize,))])


JOB_BYTES = job_record(torch.float64).itemsize  # the same for float32
