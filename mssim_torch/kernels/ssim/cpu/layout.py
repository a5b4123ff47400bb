"""The job that Python hands to the workers: tiles, scratch memory and tensors.

Every input counts as a volume; an image is one slice, and a signal one row. Positions along an
axis are those of the padded input, and a window goes by the position of its first pixel.

Tiles depend on one image's shape alone. How their rows are cut into segments depends on the batch
and the threads too, but changes no pixel's arithmetic and no sum's order.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mssim_torch.runtime.cpu.jobs import record_of
from mssim_torch.runtime.cpu.readers import View
from mssim_torch.runtime.cpu.segments import PIECE
from mssim_torch.window import PADDINGS

VALID, ZEROS, REFLECT, REPLICATE = range(len(PADDINGS))

# The largest tile, as (slices, rows, columns), and the rows that go through the stages together.
IMAGE_TILE = (1, 384, 492)
VOLUME_TILE = (128, 64, 128)
BAND_ROWS = 8
# What a row costs besides its vectors, in vectors, and the bytes at which it outgrows the cache.
_ROW_OVERHEAD, _LONGEST_ROW = 4, 1536
# The tables of where each lane's segment starts, in staged rows and in the tensors.
STAGED, IN_X, IN_Y, IN_OUT, TABLES = range(5)
# The sums that each column keeps.
LOSS, MASS, ERROR, SUMS = range(4)


class Axis(NamedTuple):
    length: int  # without padding
    pad: int
    taps: int
    tile: int  # windows in a tile; the last also takes the pixels beyond its windows
    tiles: int


def split(length: int, pad: int, taps: int, largest: int) -> Axis:
    """Cut an axis into equal tiles, large enough that their halos stay a small share."""
    windows = length + 2 * pad - taps + 1
    tile = -(-windows // -(-windows // max(largest, 4 * (taps - 1))))
    return Axis(length, pad, taps, tile, -(-windows // tile))


def longest_read(axis: Axis, gradient: bool) -> int:
    """The most positions that a tile reads."""
    return axis.tile + (axis.taps - 1) * (2 if gradient and axis.tiles > 1 else 1)


class Span(NamedTuple):
    """The current tile along one axis."""

    start: int  # the windows and pixels that it adds up
    stop: int
    first: int  # the windows it computes: those before `start` for the gradient
    last: int
    reach: int  # taps - 1: it reads the pixels from `first` to `last + reach`
    written: int  # the positions whose gradient it writes
    unwritten: int


def spans(axis: Axis, gradient: bool, padding: int) -> list[Span]:
    padded, reach, found = axis.length + 2 * axis.pad, axis.taps - 1, []
    zeros = axis.pad if padding == ZEROS else 0  # they have no gradient
    for start in range(0, padded - reach, axis.tile):
        last = min(start + axis.tile, padded - reach)
        stop = padded if last == padded - reach else last
        first = max(start - reach, 0) if gradient else start
        unwritten = min(stop, padded - zeros) if gradient else 0
        found.append(Span(start, stop, first, last, reach, max(start, zeros), unwritten))
    return found


class Packing(NamedTuple):
    """How the same tile of several planes shares the lanes."""

    planes: int
    segments: int  # lanes for each plane
    length: int  # of a segment


def pack(columns: int, planes: int, tiles: int, lanes: int, itemsize: int, threads: int) -> Packing:
    """The packing that leaves the busiest thread least to do."""

    def cost(packing: Packing) -> tuple[bool, int]:
        rounds = -(-(-(-planes // packing.planes) * tiles) // threads)
        too_long = packing.planes > 1 and packing.length * lanes * itemsize > _LONGEST_ROW
        return too_long, rounds * (packing.length + _ROW_OVERHEAD)

    shares = [1 << k for k in range(lanes.bit_length())]
    return min(
        (Packing(n, lanes // n, max(-(-columns * n // lanes), PIECE)) for n in shares), key=cost
    )


def constants(taps: Sequence[float], packing: Packing) -> np.ndarray:
    """The vectors that scratch starts with."""
    segment = np.arange(packing.planes * packing.segments) % packing.segments
    marks = [segment * packing.length, segment + 1 < packing.segments, segment > 0]
    return np.array([*(np.full(len(segment), tap) for tap in taps), *marks])


def ring_step(fields: int) -> int:
    """The vectors in a ring's column. An odd number uses all of the cache's sets."""
    return fields * BAND_ROWS + 1


class Ring(NamedTuple):
    """Bands of rows. A band holds for each column of vectors, field by field, all of its rows."""

    start: int
    bands: int
    band_size: int
    step: int  # from column to column


class Scratch(NamedTuple):
    """Where each buffer starts in one stream's scratch memory, in elements."""

    # One vector each, after the taps:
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
    # One row in segments each, `line` long:
    line: int
    exists: int  # 1 for each column that has a window
    is_pixel: int  # 1 for each column that is not padding
    weights: int
    sums: int  # each column's SUMS over the current band, and as many that nobody reads
    totals: int  # the same over the tile, in float64
    work: int  # four, each after room for the adjoint blur's margin: the moments, then coefficients
    work_size: int
    blurred: int  # a band of four fields, blurred down, in descending order
    # Three bands of plain rows, `pitch` apart: for x, y and the mask or weights, then the output.
    pitch: int
    staged: int
    history: Ring  # u and d, kept until their pixels' gradient is complete
    history_size: int  # for each slice
    fields: Ring  # the coefficients, blurred across
    slabs: int  # for volumes: the last slices of the moments and of the coefficients
    slice_size: int
    total: int


def arrange(axes: tuple[Axis, Axis, Axis], length: int, lanes: int, outputs: int) -> Scratch:
    """For segments of `length`, and as many gradients as `outputs`."""
    (depth, rows, columns), end = axes, 0

    def take(vectors: int) -> int:
        nonlocal end
        end += vectors * lanes
        return end - vectors * lanes

    def ring(fields: int, bands: int, copies: int) -> Ring:
        column = ring_step(fields)
        return Ring(
            take(copies * bands * length * column), bands, length * column * lanes, column * lanes
        )

    take(depth.taps + rows.taps + columns.taps)
    is_deep, line, margin = depth.taps > 1, length + 1 | 1, columns.taps - 1
    tallest, near_bands = longest_read(rows, outputs > 0), -(-(rows.taps - 1) // BAND_ROWS) + 1
    all_bands = max(-(-tallest // BAND_ROWS), near_bands)
    return Scratch(
        first_pixel=take(1),
        has_next=take(1),
        has_previous=take(1),
        centre_x=take(1),
        centre_y=take(1),
        centre_difference=take(1),
        gain=take(1),
        centre_u=take(1),
        centre_d=take(1),
        tables=take(2 * TABLES),
        line=line * lanes,
        exists=take(line),
        is_pixel=take(line),
        weights=take(line),
        sums=take(2 * SUMS * line),
        totals=take(2 * SUMS * line),
        work=take(4 * (margin + line)) + margin * lanes,
        work_size=(margin + line) * lanes,
        blurred=take(4 * BAND_ROWS * line + margin),
        pitch=(length + 1 | 1) * lanes,
        staged=take(3 * BAND_ROWS * (length + 1 | 1)),
        history=(history := ring(2, all_bands if is_deep else near_bands, depth.taps)),
        history_size=history.bands * history.band_size,
        fields=ring(2 + outputs, near_bands, outputs > 0),
        slabs=take(8 * depth.taps * tallest * length * is_deep),
        slice_size=tallest * length * lanes,
        total=end,
    )


class Stages(NamedTuple):
    """The address of each function that the job calls."""

    start_tile: int
    finish_tile: int
    sweep_band: int
    read_rows: int
    read_band: int
    score: int
    to_history: int
    down: int
    across: int
    # Those that only some jobs need, and compile:
    copy_border: int
    hide_masked: int
    add_errors: int
    take_weights: int
    blur_slices: int
    write_map: int
    write_gradient: int
    write_rows: int
    down_adjoint: int
    across_adjoint: int
    to_segments: int
    from_segments: int


class Needs(NamedTuple):
    """What decides which of them."""

    outputs: int  # how many gradients
    map: bool
    mask: bool
    weight: bool
    l1: bool
    luminance: bool


class Shape(NamedTuple):
    """The part of a job that follows from the images' shape and the window."""

    next_task: int
    tasks: int
    streams: int  # groups of planes that a task takes through each band in turn
    planes: int
    channels: int
    tiles: int  # in a plane
    padding: int
    constants: int  # the address of the vectors that scratch starts with
    spans: int  # and of each tile's three
    want_map: bool
    outputs: int
    kept_sums: int
    depth_axis: Axis
    row_axis: Axis
    column_axis: Axis
    packing: Packing
    at: Scratch
    stages: Stages


class Call(NamedTuple):
    c1: float
    c2: float
    data_range: float
    harmless_span: float  # as a share of the range
    least_variance: float  # as a share of the mean square
    scale: float
    l1_scale: float
    has_ranges: bool
    ranges: int  # the address of one for each plane
    scratch: int
    sums: int
    writer: int
    x: View
    y: View
    weight: View
    mask: View
    out_x: View  # the map, or the gradient for x
    out_y: View


class Tile(NamedTuple):
    """What a stream keeps of its current task."""

    depth: Span
    rows: Span
    columns: Span
    tile: int
    plane: int  # the first of those that share the lanes
    present_planes: int
    is_inside: bool  # whether its segments hold only columns of the image
    share: int  # where its part starts of the rows that all streams prefetch


def job_record(real: Any) -> np.dtype:
    """One stream's copy of the job, followed by its tile."""
    carrier = ("real", real, (64 // np.dtype(real).itemsize,))  # of the dtype; it parts the copies
    return np.dtype([*(f for part in (Shape, Call, Tile) for f in record_of(part).descr), carrier])


JOB_BYTES = job_record(np.float64).itemsize
