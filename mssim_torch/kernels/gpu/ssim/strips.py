"""How a pass is cut into tasks: for each warp, a strip of columns and a chunk of rows."""

from typing import NamedTuple

import torch
import triton
import triton.language as tl

from mssim_torch.kernels.gpu.ssim.warps import routes
from mssim_torch.kernels.ssim.spec import Kept
from mssim_torch.runtime.gpu.launch import Hardware
from mssim_torch.runtime.gpu.pixels import Axes, Extent, Several, Source, extent_of, source
from mssim_torch.runtime.tensors import ceil_div
from mssim_torch.window import Window, rounded_taps

# With their registers, a multiprocessor holds this many warps that form a gradient, or only sums.
_RESIDENT_WITH_GRADIENT = 8
_RESIDENT_WITHOUT = 12
SHORTEST_CHUNK = 4  # it spends most of its steps on the halo already
TALLEST_CHUNK = 256  # a lane adds its chunk up in float32, and more rows would cost digits
_START_UP_STEPS = 4  # what a task costs before its first row
_MOST_INTERPRETED_TOGETHER = 256  # tasks; beyond, the size of NumPy's arrays decides the time


class Cut(NamedTuple):
    """Tasks are numbered by plane, slice, chunk and strip, the last fastest."""

    tasks: int
    first_slice: int
    slices: int
    chunks: int
    strips: int
    chunk_rows: int
    steps: int  # rows that a task reads


class Numbers(NamedTuple):
    """The plan's. All are floats, so that Triton compiles one kernel for any of their values."""

    c1: float
    c2: float
    luminance: float
    scale: float
    l1_scale: float
    data_range: float
    bias: float
    harmless_span: float
    alpha: float  # the exponents
    beta: float
    gamma: float


class Needs(NamedTuple):
    """What a sweep is asked for, beside its window."""

    output: str  # "sums", "map", "gradient", or for volumes "fields"
    has_l1: bool = False
    sums_errors: bool = False  # whether its Σ |x - y| goes to the mass
    is_masked: bool = False
    renormalizes: bool = False
    has_terms: bool = False
    maps: int = 1  # of scores or of weights: one, or one for each term
    wants_y: bool = False  # beside the gradient for x


class Variant(NamedTuple):
    """What the sweep is compiled for. Its functions take it as `V`."""

    taps: Axes
    borders: Axes
    pads: Axes  # their margins
    crops: Axes  # the same where those are zeros, which have no gradient, and else 0
    kept: Axes  # the windows that count
    needs: Needs
    has_adjoint: bool  # whether it blurs back, for a gradient or its fields
    real: tl.dtype  # of the arithmetic
    span: int  # the columns of a strip
    halo: int  # those of them whose windows are computed only for the gradient's sake
    lanes: int
    tasks: int  # in a program: one on a GPU, and many in the interpreter
    prefetch: bool


class Layout(NamedTuple):
    extent: Extent
    out_shape: list[int]
    out_size: Extent
    sums_shape: tuple[int, int, int]
    cut: Cut
    variant: Variant
    programs: int
    can_tally: bool


def strip_columns(hardware: Hardware, taps: Axes, needs: Needs) -> int:
    """Two columns to each of 32 lanes, as long as their open windows' sums fit in registers.

    They do not with one more field, nor for a volume on AMD's cards of 32 lanes.
    """
    has_more_fields = needs.renormalizes or needs.has_terms or needs.wants_y
    is_too_deep = hardware.is_amd and len(taps.deep) > 1
    return hardware.lanes if len(taps.down) > 11 or has_more_fields or is_too_deep else 64


def chunk_rows(rows: int, strips: int, halo: int, resident: int) -> int:
    """The height that takes the fewest steps, if `resident` warps run at a time.

    Short chunks give a small job enough warps, and tall ones spend less on their halos.
    """

    def steps(height: int) -> int:
        waves = ceil_div(strips * ceil_div(rows, height), resident)
        return waves * (height + halo + _START_UP_STEPS)

    counts = range(ceil_div(rows, TALLEST_CHUNK), ceil_div(rows, SHORTEST_CHUNK) + 1)
    heights = {ceil_div(rows, count) for count in counts}
    return min(heights, key=lambda height: (steps(height), -height))


def layout_of(
    shape: torch.Size,
    window: Window,
    kept: tuple[Kept, ...],
    needs: Needs,
    hardware: Hardware,
    slab: range | None = None,
) -> Layout:
    """For all slices of windows, or those in `slab`."""
    dtype = torch.float64 if needs.has_terms else torch.float32
    taps = Axes(*(tuple(rounded_taps(axis, dtype)) for axis in window.volume_taps()))
    borders = Axes(*window.volume_borders())
    has_adjoint = needs.output in ("gradient", "fields")
    windows = window.map_shape(shape)
    slab = slab or range(extent_of(windows).depth)
    # Without a gradient or L1 only windows need owners, and they are fewer than the pixels.
    owned = extent_of(window.padded_shape(shape) if has_adjoint or needs.has_l1 else windows)
    layers = shape[0] * shape[1] * len(slab)

    span = strip_columns(hardware, taps, needs)
    halo = len(taps.across) - 1 if has_adjoint else 0
    strips = ceil_div(owned.width, span - halo)
    reach = len(taps.down) - 1
    resident = hardware.multiprocessors * (
        _RESIDENT_WITH_GRADIENT if has_adjoint else _RESIDENT_WITHOUT
    )
    height = chunk_rows(owned.height, layers * strips, reach * (1 + has_adjoint), resident)
    chunks = ceil_div(owned.height, height)
    tasks = layers * chunks * strips
    together = 1
    if hardware.interpreted:
        together = min(1 << (tasks - 1).bit_length(), _MOST_INTERPRETED_TOGETHER)

    out_shape = (
        window.gradient_shape(shape) if has_adjoint else [needs.maps * windows[0], *windows[1:]]
    )
    return Layout(
        extent=extent_of(shape),
        out_shape=out_shape,
        out_size=extent_of(out_shape),
        sums_shape=(shape[0], shape[1], len(slab) * chunks * strips),
        cut=Cut(
            tasks=tasks,
            first_slice=slab.start,
            slices=len(slab),
            chunks=chunks,
            strips=strips,
            chunk_rows=height,
            steps=height + reach * (2 if has_adjoint and chunks > 1 else 1),
        ),
        variant=Variant(
            taps=taps,
            borders=borders,
            pads=Axes(*[border.margin for border in borders]),
            crops=Axes(*[0 if border.copies else border.margin for border in borders]),
            kept=Axes(*kept),
            needs=needs,
            has_adjoint=has_adjoint,
            real=tl.float64 if needs.has_terms else tl.float32,
            span=span,
            halo=halo,
            lanes=hardware.lanes,
            tasks=together,
            # With a mask or in float64 it would spill.
            prefetch=len(taps.deep) == 1 and not (needs.is_masked or needs.has_terms),
        ),
        programs=ceil_div(tasks, together),
        can_tally=hardware.orders_memory,
    )


# Which pixels a task and each of its lanes have. A *position* is one of the padded input.


class Task(NamedTuple):
    number: tl.tensor
    layer: tl.tensor  # counts the slices of all planes
    plane: tl.tensor
    z: tl.tensor
    top: tl.tensor  # the rows that it owns
    bottom: tl.tensor
    first: tl.tensor  # the first row that it reads
    left: tl.tensor  # its strip's first column


class Column(NamedTuple):
    position: tl.tensor
    has_window: tl.tensor  # whether one starts there
    is_owned: tl.tensor
    pixel: tl.tensor  # the one that it shows


class Row(NamedTuple):
    position: tl.tensor
    has_windows: tl.tensor
    is_owned: tl.tensor


class Strip(NamedTuple):
    """What a lane needs to know of its task all the way down."""

    task: Task
    extent: Extent
    own_slice: Source
    columns: Several  # a `Column` for each of the lane's own
    sources: Several  # a `Source` for each of those, and then for as many beyond the strip
    rightwards: Several  # the `Route`s to the lanes that hold its windows' other columns
    leftwards: Several


@triton.jit
def slice_source(position: tl.tensor, extent: Extent, V: tl.constexpr) -> Source:
    return source(position, extent.depth, V.borders.deep)


@triton.jit
def row_source(position: tl.tensor, extent: Extent, V: tl.constexpr) -> Source:
    return source(position, extent.height, V.borders.down)


@triton.jit
def column_source(position: tl.tensor, extent: Extent, V: tl.constexpr) -> Source:
    return source(position, extent.width, V.borders.across)


@triton.jit
def _if_kept(exists: tl.tensor, window: tl.tensor, KEPT: tl.constexpr) -> tl.tensor:
    if KEPT.stride > 1:
        exists &= window % KEPT.stride == KEPT.first
    return exists


@triton.jit
def _own_task(thread: tl.tensor, cut: Cut, V: tl.constexpr) -> Task:
    """The program's, or in the interpreter each thread's. Spare threads repeat the last."""
    number = tl.program_id(0)
    if V.tasks > 1:
        number = tl.minimum(number * V.tasks + thread // V.lanes, cut.tasks - 1)
    layer = number // (cut.strips * cut.chunks)
    top = number // cut.strips % cut.chunks * cut.chunk_rows
    first = top
    if V.has_adjoint:  # the gradient of its top row needs the windows that start above it
        first = tl.maximum(top - (len(V.taps.down) - 1), 0)
    return Task(
        number=number,
        layer=layer,
        plane=layer // cut.slices,
        z=cut.first_slice + layer % cut.slices,
        top=top,
        bottom=top + cut.chunk_rows,
        first=first,
        # Strips overlap by the halo, whose windows are needed only for the gradient.
        left=number % cut.strips * (V.span - V.halo) - V.halo,
    )


@triton.jit
def own_strip(extent: Extent, cut: Cut, V: tl.constexpr) -> Strip:
    """The last windows of a strip reach beyond it, and its first lanes read those columns too."""
    REACH: tl.constexpr = len(V.taps.across) - 1
    COLUMNS: tl.constexpr = V.span // V.lanes
    thread = tl.arange(0, V.tasks * V.lanes)
    task = _own_task(thread, cut, V)
    lane_offset = thread % V.lanes * COLUMNS
    windows = extent.width + 2 * V.pads.across - REACH

    columns = ()
    within = ()
    beyond = ()
    for j in tl.static_range(COLUMNS):
        position = task.left + lane_offset + j
        near = column_source(position, extent, V)
        far = column_source(position + V.span, extent, V)
        has_window = _if_kept((position >= 0) & (position < windows), position, V.kept.across)
        columns += (Column(position, has_window, lane_offset + j >= V.halo, near.pixel),)
        within += (near,)
        beyond += (Source(far.pixel, far.exists & (lane_offset + j < REACH)),)

    LANES_REACHED: tl.constexpr = (REACH + COLUMNS - 1) // COLUMNS
    # An image's lanes exchange the pairs (u, d). A volume's have blurred their squares already.
    AXES_SENT_RIGHT: tl.constexpr = 1 if len(V.taps.deep) == 1 else 2
    return Strip(
        task=task,
        extent=extent,
        own_slice=slice_source(task.z, extent, V),
        columns=columns,
        sources=within + beyond,
        rightwards=routes(thread, LANES_REACHED, 1, V.lanes, AXES_SENT_RIGHT),
        leftwards=routes(thread, LANES_REACHED, -1, V.lanes, 2),
    )


@triton.jit
def row_at(position: tl.tensor, strip: Strip, V: tl.constexpr) -> Row:
    windows = strip.extent.height + 2 * V.pads.down - (len(V.taps.down) - 1)
    is_owned = (position >= strip.task.top) & (position < strip.task.bottom)
    has_windows = _if_kept(position < windows, position, V.kept.down)
    return Row(position, _if_kept(has_windows, strip.task.z, V.kept.deep), is_owned)
