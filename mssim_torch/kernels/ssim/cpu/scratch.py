"""Where each buffer lies in the scratch memory that a thread has for one tile.

A *line* is one row of one field, in segments. A *field* is a quantity that is blurred: one of the
four moments u, d, u² and d², or one of the gradient's coefficients.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mssim_torch.kernels.ssim.cpu.tiling import BAND_ROWS, Axis, Packing, longest_read
from mssim_torch.runtime.tensors import ceil_div

# The tables of where each lane's segment starts: in staged rows, and in the tensors.
STAGED, IN_X, IN_Y, IN_OUT, TABLES = range(5)
# The sums that each column keeps: of w·(1 - SSIM), of w, and of |x - y|.
LOSS, MASS, ERROR, SUMS = range(4)
# The sums that each lane keeps for `rounding.py`. The gradient's size is two, for x and for y.
SCORE_NOISE, DISTANCE, WEIGHT_SIZE, WEIGHT_SQUARE, GRADIENT_NOISE, GRADIENT_SIZE = range(6)
PROBES = GRADIENT_SIZE + 2
MOMENTS = 4  # u, d, u² and d²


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
    weights: int
    sums: int  # each column's SUMS over the current band, and as many for rows of the halo
    totals: int  # the same over the tile, in float64
    probes: int  # each lane's PROBES over the task, in float64
    work: int  # the *working row*: four lines of moments, which scoring turns into coefficients
    work_size: int  # each has room before it for the adjoint blur's margin
    blurred: int  # a band of four fields that have been blurred down, in descending order
    # Three bands of *staged* rows, which are plain: x, y, and the mask or weights. Outputs use them
    # too.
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
    depth: Axis,
    rows: Axis,
    columns: Axis,
    length: int,
    lanes: int,
    gradients: int,
    is_masked: bool,
    renormalizes: bool,
) -> Scratch:
    """For segments of `length`, and that many gradients."""
    line = (length + 1) | 1  # a spare vector for ABREAST, and odd for the cache's sets
    margin = columns.taps - 1
    is_volume = depth.taps > 1
    tallest = longest_read(rows, gradients > 0)
    near_bands = ceil_div(rows.taps - 1, BAND_ROWS) + 1  # those that a band's windows cover
    all_bands = max(ceil_div(tallest, BAND_ROWS), near_bands)
    history_bands = all_bands if is_volume else near_bands
    blurred_size = MOMENTS * BAND_ROWS * line + margin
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
        weights=memory.take(line),
        sums=memory.take(2 * SUMS * line),
        totals=memory.take(2 * SUMS * line),
        probes=memory.take(2 * PROBES),
        work=memory.take(MOMENTS * (margin + line)) + margin * lanes,
        work_size=(margin + line) * lanes,
        blurred=memory.take(blurred_size),
        pitch=line * lanes,
        staged=memory.take(3 * BAND_ROWS * line),
        history=memory.ring(2, history_bands, length, copies=depth.taps),
        coefficients=memory.ring(2 + gradients, near_bands, length, copies=min(gradients, 1)),
        moments=memory.ring(MOMENTS, near_bands, length, copies=int(is_volume)),
        slices=memory.take(kept_slices * (2 + gradients) * tallest * length),
        mask_history=memory.ring(1, history_bands, length, copies=depth.taps * is_masked),
        mask_slices=memory.ring(1, near_bands, length, copies=is_volume * renormalizes),
        mask_blurred=memory.take(blurred_size * renormalizes),
        shares=memory.take(line),
        total=memory.end,
    )
