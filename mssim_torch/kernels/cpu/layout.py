"""The job that Python hands to the workers: tiles, scratch memory and tensors.

Every input counts as a volume; an image is one slice, and a signal one row. Positions along an
axis are those of the padded input, and a window goes by the position of its first pixel. Tiles
depend on one image's shape alone, so results depend on neither the batch nor the thread count.
"""

import struct
from typing import Any, NamedTuple

import numpy as np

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
        *(pitch, margin, band_rows, band, history_rows),
        *(exists, exists + pitch, exists + 2 * pitch, extra, bands),
        *(carries, carry, history, slice_size, slabs, total),
    )


def fields(names: str, kind: Any = np.int64) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


# A tensor: address 0 if absent. `extent` and the five strides are in elements.
VIEW = np.dtype(fields("address reader itemsize extent image channel slice row column"))

# The current tile along one axis.
SPAN = np.dtype(
    [
        *fields("start stop"),  # the windows and pixels that it adds up
        *fields("first last"),  # the windows it computes: those before `start` for the gradient
        *fields("reach"),  # taps - 1: it reads the pixels from `first` to `last + reach`
        *fields("written unwritten"),  # the pixels whose gradient it writes
        *fields("origin outputs"),  # the output's first position, and its length
    ]
)
STAGES = [
    *("start_tile", "sweep_tile", "read_rows", "take_moments"),
    *("add_absolute_error", "score", "blur_slices", "write_gradient"),
]


def job_record(real: Any) -> np.dtype:
    """One thread's copy of the job. `launch` packs the fields up to `mask`; the rest start at 0."""
    return np.dtype(
        [
            *fields("next_task tasks channels padding blur taps"),
            *fields("depth_axis row_axis column_axis", fields(" ".join(Axis._fields))),
            ("at", fields(" ".join(Scratch._fields))),
            *fields(" ".join(STAGES)),
            *fields("c1 c2 data_range luminance scale l1_scale", np.float64),
            *fields("scratch sums ranges map grad_x grad_y output_size"),
            *fields("x y weight mask", VIEW),
            *fields("image channel"),
            *fields("depth rows columns", SPAN),
            # u = gain · (x + y - 2 · level) and d = gain · (x - y - gap)
            *fields("level gap gain total mass", np.float64),
            ("real", real, (64 // np.dtype(real).itemsize,)),  # carries the dtype; parts the copies
        ]
    )


def packer() -> struct.Struct:
    def codes(kind: np.dtype) -> str:
        if kind.names is None:
            return "d" if kind.kind == "f" else "q"
        return "".join(codes(kind[name]) for name in kind.names)

    job = job_record(np.float64)
    assert job.names is not None
    given = "".join(codes(job[name]) for name in job.names[: job.names.index("image")])
    return struct.Struct(f"{given}{job.itemsize - 8 * len(given)}x")
