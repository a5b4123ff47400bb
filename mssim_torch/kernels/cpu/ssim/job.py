"""A job: the record that Python hands to the stages, and the scratch memory that they work in."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import torch

from mssim_torch.kernels.cpu.ssim.tiling import BAND_ROWS, Axis, Packing, Span, longest_read
from mssim_torch.runtime.cpu.compiler import Address, Floats, helper, record_of
from mssim_torch.runtime.cpu.readers import STORAGE, PlainRows, View, plane_index
from mssim_torch.runtime.cpu.simd import array_at
from mssim_torch.runtime.tensors import ceil_div

# Where each buffer lies in the scratch memory that a thread has for one tile.
#
# A *line* is one row of one field, in segments. A *field* is a quantity that is blurred: one of the
# moments, or one of the gradient's coefficients.

# The tables of where each lane's segment starts: in staged rows, and in the tensors.
STAGED, IN_X, IN_Y, IN_OUT, TABLES = range(5)
# The sums that each column keeps: of w·(1 - SSIM), of w, and of |x - y|.
LOSS, MASS, ERROR, SUMS = range(4)
# The sums that each lane keeps for `scoring.py`. The gradient's size is two, for x and for y.
SCORE_NOISE, DISTANCE, WEIGHT_SIZE, WEIGHT_SQUARE, GRADIENT_NOISE, GRADIENT_SIZE = range(6)
PROBES = GRADIENT_SIZE + 2
MOMENTS = 4  # u, d, u² and d². The terms add u·d.
# The lines that `terms.py` keeps between its loops: the first of three terms, the first of the
# three factors of their slopes, and σy / σx. The last is σx / σy less that, for the gradient of y.
TERM, FACTOR, RATIO, RATIOS_APART, TERM_LINES = 0, 3, 6, 7, 8
TERMS_ABREAST = 8  # the most vectors that it takes at a time


def constants(taps: Sequence[float], packing: Packing) -> np.ndarray:
    """The vectors that scratch starts with: one for each tap, and the first three of `Scratch`."""
    segment = np.arange(packing.planes * packing.segments) % packing.segments  # of each lane
    first_pixel = segment * packing.length
    has_next = segment + 1 < packing.segments
    has_previous = segment > 0
    tap_vectors = [np.full(len(segment), tap) for tap in taps]
    return np.array([*tap_vectors, first_pixel, has_next, has_previous])


def ring_step(fields: int) -> int:
    """The vectors in a ring's column. An odd number uses all of the cache's sets."""
    return fields * BAND_ROWS + 1


class Ring(NamedTuple):
    """The last few bands. A band holds for each column of vectors, field by field, all its rows.

    So the blur down a column reads neighbouring vectors.
    """

    start: int
    fields: int
    bands: int
    band_size: int
    step: int  # from column to column
    size: int  # a volume's history has a copy for each tap across slices


class Scratch(NamedTuple):
    """Where each buffer starts, in elements."""

    # One vector each, after the taps for rows, columns and slices:
    first_pixel: int  # of each lane's segment
    has_next: int  # 1 in a lane that its plane has another after
    has_previous: int
    centre_x: int  # u = gain · ((x - centre_x) + (y - centre_y))
    centre_y: int
    centre_difference: int  # d = gain · (x - y - centre_difference)
    gain: int  # 1 / range
    centre_u: int  # what that has taken from u and d
    centre_d: int
    tables: int  # TABLES of int64, one for each lane
    # Lines, each `line` long:
    line: int
    exists: int  # 1 for each column that has a window
    is_pixel: int  # 1 for each column that is not padding
    weights: int  # one for each of the `maps`
    sums: int  # each column's SUMS over the current band, and as many for rows of the halo
    totals: int  # the same over the tile, in float64
    probes: int  # each lane's PROBES over the task, in float64
    work: int  # the *working row*: a line for each moment, which scoring turns into coefficients
    work_size: int  # each has room before it for the adjoint blur's margin
    blurred: int  # a band of the fields that have been blurred down, in descending order
    # Three bands of *staged* rows, which are plain: x, y and the mask. Weights and outputs use
    # them too.
    pitch: int  # from row to row
    staged: int
    history: Ring  # u and d, kept until their pixels' gradient is complete
    coefficients: Ring  # blurred back across
    # For volumes:
    moments: Ring  # blurred across slices
    slices: int  # the last slices of each coefficient
    mask_history: Ring
    # For renormalising, the mask's own:
    mask_slices: Ring  # as `moments`
    mask_blurred: int  # as `blurred`, with only the first field in use
    shares: int  # a line, as of the working row
    terms: int  # TERM_LINES
    total: int


class _Allocator:
    """Hands out consecutive parts of scratch."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        self.end = 0

    def take(self, vectors: int) -> int:
        start = self.end
        self.end += vectors * self.lanes
        return start

    def ring(self, fields: int, bands: int, length: int, copies: int) -> Ring:
        column = ring_step(fields)
        start = self.take(copies * bands * length * column)
        band_size = length * column * self.lanes
        return Ring(start, fields, bands, band_size, column * self.lanes, bands * band_size)


def arrange(
    depth: Axis, rows: Axis, columns: Axis, length: int, lanes: int, needs: "Needs"
) -> Scratch:
    """For segments of `length`."""
    gradients = needs.gradients
    has_terms = needs.moments > MOMENTS
    spare = TERMS_ABREAST - 1 if has_terms else 1  # vectors that scoring may run over
    line = (length + spare) | 1  # odd for the cache's sets
    margin = columns.taps - 1
    is_volume = depth.taps > 1
    tallest = longest_read(rows, gradients > 0)
    near_bands = ceil_div(rows.taps - 1, BAND_ROWS) + 1  # those that a band's windows cover
    all_bands = max(ceil_div(tallest, BAND_ROWS), near_bands)
    history_bands = all_bands if is_volume else near_bands
    blurred_size = needs.moments * BAND_ROWS * line + margin
    kept_slices = depth.taps if is_volume and gradients else 0

    memory = _Allocator(lanes)
    memory.take(depth.taps + rows.taps + columns.taps)
    return Scratch(
        first_pixel=memory.take(1),
        has_next=memory.take(1),
        has_previous=memory.take(1),
        centre_x=memory.take(1),
        centre_y=memory.take(1),
        centre_difference=memory.take(1),
        gain=memory.take(1),
        centre_u=memory.take(1),
        centre_d=memory.take(1),
        tables=memory.take(2 * TABLES),
        line=line * lanes,
        exists=memory.take(line),
        is_pixel=memory.take(line),
        weights=memory.take(needs.maps * line),
        sums=memory.take(2 * SUMS * line),
        totals=memory.take(2 * SUMS * line),
        probes=memory.take(2 * PROBES),
        work=memory.take(needs.moments * (margin + line)) + margin * lanes,
        work_size=(margin + line) * lanes,
        blurred=memory.take(blurred_size),
        pitch=line * lanes,
        staged=memory.take(3 * BAND_ROWS * line),
        history=memory.ring(2, history_bands, length, copies=depth.taps),
        coefficients=memory.ring(needs.coefficients, near_bands, length, copies=min(gradients, 1)),
        moments=memory.ring(needs.moments, near_bands, length, copies=int(is_volume)),
        slices=memory.take(kept_slices * needs.coefficients * tallest * length),
        mask_history=memory.ring(1, history_bands, length, copies=depth.taps * needs.mask),
        mask_slices=memory.ring(1, near_bands, length, copies=is_volume * needs.renormalizes),
        mask_blurred=memory.take(blurred_size * needs.renormalizes),
        shares=memory.take(line),
        terms=memory.take(TERM_LINES * line * has_terms),
        total=memory.end,
    )


# The record that Python hands to the workers, and that every stage gets as `job`.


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
    moments: int
    coefficients: int  # two slopes, a base for each gradient, and for y's terms one more slope
    maps: int  # of scores or of weights: one, or one for each term
    map: bool
    mask: bool
    weight: bool
    l1: bool  # in the value and the gradient
    errors: bool  # Σ |x - y|, for that or for the mass
    luminance: bool
    renormalizes: bool
    halves: bool


class Probed(NamedTuple):
    """The rows of windows that `scoring.py` looks at. In float64 there are none."""

    first: int = 0
    step: int = 0
    stop: int = 0
    thinning: float = 1.0  # makes up for the gradient that strides take from each pixel


@dataclass
class Shape:
    """The part of a job that follows from the images' shape and the window."""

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
    copies_pixels: bool  # whether any margin does
    keeps_margins: bool  # whether the gradient then has them, since tiles cannot fold them
    needs: Needs
    kept_sums: int  # how many of the SUMS are in use
    probed: Probed
    depth_axis: Axis
    row_axis: Axis
    column_axis: Axis
    packing: Packing
    at: Scratch
    stages: Stages


class Exponents(NamedTuple):
    luminance: float = 1.0
    contrast: float = 1.0
    structure: float = 1.0


@dataclass
class Call:
    """The part that follows from the plan and the tensors."""

    c1: float
    c2: float
    data_range: float
    harmless_span: float  # as a share of the range
    scale: float
    l1_scale: float
    exponents: Exponents
    has_ranges: bool
    writer: Address
    x: View
    y: View
    weight: View
    mask: View
    out_x: View  # the map, or the gradient for x
    out_y: View
    constants: Address = 0  # of the vectors that scratch starts with
    spans: Address = 0  # of each part's three
    ranges: Address = 0  # of one for each plane
    halved_x: Address = 0  # dense, as is the next
    halved_y: Address = 0
    scratch: Address = 0
    sums: Address = 0
    probes: Address = 0
    # Of a mark for each plane whose results are final already. Their count follows, and then that
    # of the finished tasks.
    settled: Address = 0


@dataclass
class Tile:
    """The part that a worker fills in for its current tile, or part of one."""

    depth: Span
    rows: Span
    columns: Span
    part: int
    plane: int  # the first of those that share the lanes
    present_planes: int  # the batch's last task may have fewer than the packing
    scored: int  # a line's vectors, or where one segment holds the row, only those with windows
    is_inside: bool  # whether its segments hold only columns of the image
    prefetch_offset: int  # siblings each prefetch another part of the rows that they share


class Job(Shape, Call, Tile):
    """All three as the stages see them."""

    real: Floats  # never read: it tells the working dtype, and keeps threads' cache lines apart


@cache
def job_record(working: torch.dtype) -> np.dtype:
    fields = [field for part in (Shape, Call, Tile) for field in record_of(part).descr]
    return np.dtype([*fields, ("real", STORAGE[working], (64 // working.itemsize,))])


# Where things lie in scratch memory and in the tensors.


@helper
def scratch_of(job: Job) -> Floats:
    return array_at(job.scratch, job.at.total, job.real.dtype)


@helper
def totals_of(job: Job) -> Floats:
    return array_at(job.scratch + job.at.totals * job.real.itemsize, SUMS * job.at.line, np.float64)


@helper
def is_settled(job: Job, plane: int) -> bool:
    """Whether an earlier run in float32 has left this plane's results, which must stay."""
    return array_at(job.settled, job.planes, np.float64)[np.uint64(plane)] != 0


@helper
def table_address(job: Job, table: int) -> Address:
    lanes = job.packing.planes * job.packing.segments
    return job.scratch + job.at.tables * job.real.itemsize + 8 * table * lanes


@helper
def staged_rows(job: Job, first: int) -> PlainRows:
    return PlainRows(job.scratch, job.at.total, table_address(job, STAGED), first, job.at.pitch)


@helper
def tensor_rows(job: Job, view: View, table: int, z: int, row: int) -> PlainRows:
    """A tensor's own rows, from a padded position on."""
    first = (z - job.depth_axis.pad) * view.slice + (row - job.row_axis.pad) * view.row
    return PlainRows(view.address, view.extent, table_address(job, table), first, view.row)


@helper
def row_index(job: Job, view: View, plane: int, z: int, row: int) -> int:
    image = plane // job.channels
    channel = plane - image * job.channels
    return plane_index(view, image, channel) + z * view.slice + row * view.row


@helper
def band_start(job: Job, history: Ring, z: int, band: int) -> int:
    """Where a band of a slice lies in a history."""
    slot = z % job.depth_axis.taps if job.depth.reach else 0  # an image is spared the division
    return history.start + slot * history.size + band % history.bands * history.band_size


@helper
def staged_band(job: Job, k: int) -> int:
    """Band 0 is for x, 1 for y, and 2 for the mask. Weights and outputs start at 0."""
    return job.at.staged + k * BAND_ROWS * job.at.pitch


@helper
def blurred_line(job: Job, row: int, field: int) -> int:
    """Lines descend, so that a line's margin falls on those that have been used."""
    return job.at.blurred + (job.needs.moments * (BAND_ROWS - row) - 1 - field) * job.at.line


@helper
def blurred_mask_line(job: Job, row: int) -> int:
    return blurred_line(job, row, 0) - job.at.blurred + job.at.mask_blurred


@helper
def source(axis: Axis, position: int) -> int:
    """The pixel that a padded position shows, or -1 for a zero."""
    pixel = position - axis.pad
    if pixel < 0:
        return axis.before + axis.step * position
    return pixel if pixel < axis.length else axis.after + axis.step * (pixel - axis.length)


@helper
def next_kept(axis: Axis, window: int) -> int:
    """The first window from that one on that the stride keeps."""
    return window + (axis.kept.first - window) % axis.kept.stride
