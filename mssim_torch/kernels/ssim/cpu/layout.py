"""The job that Python hands to the workers: tiles, scratch memory and tensors.

Every input counts as a volume; an image is one slice, and a signal one row. Positions along an
axis are those of the padded input, and a window goes by the position of its first pixel. Tiles
depend on one image's shape alone, so results depend on neither the batch nor the thread count.
"""

from typing import Any, NamedTuple

import numpy as np

from mssim_torch.runtime.cpu.jobs import record_of
from mssim_torch.runtime.cpu.readers import View
from mssim_torch.window import PADDINGS

VALID, ZEROS, REFLECT, REPLICATE = range(len(PADDINGS))

# The largest tile, as (slices, rows, columns), and the rows that go through the stages together.
IMAGE_TILE = (1, 288, 384)
VOLUME_TILE = (128, 64, 128)
BAND_ROWS = 16


class Axis(NamedTuple):
    length: int  # without padding
    pad: int
    taps: int
    tile: int  # windows in a tile; the last also takes the pixels beyond its windows
    tiles: int


class Scratch(NamedTuple):
    """Where each buffer starts in one thread's scratch memory, in elements."""

    pitch: int  # from row to row, in every buffer
    margin: int  # room on both sides of a row, for the zeros that the adjoint blur reads
    band_rows: int
    band_size: int
    history_rows: int
    exists: int  # 1 for each column that has a window
    owned: int  # 1 for each column whose window this tile adds up
    own_pixels: int  # 1 for each column whose pixel this tile adds up
    extra: int  # a band of the mask, then of the weights
    bands: int  # four bands: the moments, then the gradient's coefficients
    carries: int  # eight blurs' unfinished sums
    carry_size: int
    history: int  # u and d, kept until their pixels' gradient is complete
    slice_size: int
    slabs: int  # for volumes: the last slices of each of the eight blurs
    total: int


def split(length: int, pad: int, taps: int, largest: int) -> Axis:
    """Cut an axis into equal tiles, large enough that their halos stay a small share."""
    windows = length + 2 * pad - taps + 1
    tile = -(-windows // -(-windows // max(largest, 4 * (taps - 1))))
    return Axis(length, pad, taps, tile, -(-windows // tile))


def arrange(depth: Axis, rows: Axis, columns: Axis, lanes: int) -> Scratch:
    def whole(count: int, unit: int) -> int:
        return -(-count // unit) * unit

    margin = whole(columns.taps - 1, lanes)
    widest = columns.tile + (columns.taps - 1 if columns.tiles > 1 else 0)  # in windows
    # An odd number of vectors spreads a column's rows over all the cache's sets.
    pitch = ((whole(widest, lanes) + 2 * margin) // lanes | 1) * lanes
    tallest = rows.tile + (rows.taps - 1) * (2 if rows.tiles > 1 else 1)
    band_rows = min(BAND_ROWS, tallest + rows.taps - 1)
    history_rows = whole(tallest if depth.taps > 1 else band_rows + rows.taps - 1, band_rows)
    band, carry, slice_size = band_rows * pitch, (rows.taps - 1) * pitch, history_rows * pitch

    exists = (depth.taps + rows.taps + columns.taps) * lanes
    extra = exists + 3 * pitch
    bands = extra + band + margin
    carries = bands + 4 * band
    history = carries + 8 * carry
    slabs = history + 2 * depth.taps * slice_size
    total = slabs + (8 * depth.taps * slice_size if depth.taps > 1 else 0)
    return Scratch(
        pitch=pitch,
        margin=margin,
        band_rows=band_rows,
        band_size=band,
        history_rows=history_rows,
        exists=exists,
        owned=exists + pitch,
        own_pixels=exists + 2 * pitch,
        extra=extra,
        bands=bands,
        carries=carries,
        carry_size=carry,
        history=history,
        slice_size=slice_size,
        slabs=slabs,
        total=total,
    )


class Span(NamedTuple):
    """The current tile along one axis."""

    start: int  # the windows and pixels that it adds up
    stop: int
    first: int  # the windows it computes: those before `start` for the gradient
    last: int
    reach: int  # taps - 1: it reads the pixels from `first` to `last + reach`
    written: int  # the pixels whose gradient it writes
    unwritten: int
    origin: int  # the output's first position, and its length
    outputs: int


class Stages(NamedTuple):
    """The address of each stage that the job calls."""

    start_tile: int
    sweep_tile: int
    read_rows: int
    take_moments: int
    add_absolute_error: int
    score: int
    blur_slices: int
    write_gradient: int


class Job(NamedTuple):
    next_task: int
    tasks: int
    channels: int
    padding: int
    blur: int
    taps: int
    depth_axis: Axis
    row_axis: Axis
    column_axis: Axis
    at: Scratch
    stages: Stages
    c1: float
    c2: float
    data_range: float
    luminance: float
    scale: float
    l1_scale: float
    has_ranges: bool
    want_map: bool
    want_x: bool
    want_y: bool
    scratch: int
    sums: int
    ranges: int
    map: int
    grad_x: int
    grad_y: int
    output_size: int
    x: View
    y: View
    weight: View
    mask: View


class Tile(NamedTuple):
    """What a thread keeps of its current tile."""

    image: int
    channel: int
    depth: Span
    rows: Span
    columns: Span
    level: float  # u = gain · (x + y - 2 · level) and d = gain · (x - y - gap)
    gap: float
    gain: float
    total: float
    mass: float


def job_record(real: Any) -> np.dtype:
    """One thread's copy of the job, followed by its tile."""
    carrier = ("real", real, (64 // np.dtype(real).itemsize,))  # of the dtype; it parts the copies
    return np.dtype([*record_of(Job).descr, *record_of(Tile).descr, carrier])


JOB_BYTES = job_record(np.float64).itemsize
