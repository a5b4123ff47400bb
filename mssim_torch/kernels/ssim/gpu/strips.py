"""Which pixels a task and each of its lanes have. A *position* is one of the padded input."""

from typing import NamedTuple

import triton
import triton.language as tl

from mssim_torch.kernels.ssim.gpu.tasks import Cut
from mssim_torch.kernels.ssim.gpu.warps import routes
from mssim_torch.runtime.gpu.pixels import Extent, Several


class Task(NamedTuple):
    number: tl.tensor
    layer: tl.tensor  # counts the slices of all planes
    plane: tl.tensor
    z: tl.tensor
    top: tl.tensor  # the rows that it owns
    bottom: tl.tensor
    first: tl.tensor  # the first row that it reads
    left: tl.tensor  # its strip's first column


class Source(NamedTuple):
    """What a position along one axis shows."""

    pixel: tl.tensor
    exists: tl.tensor  # False for zero padding, and beyond all padding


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
def source(
    position: tl.tensor, length: tl.tensor, PAD: tl.constexpr, PADDING: tl.constexpr
) -> Source:
    pixel = position - PAD
    if PADDING == "reflect":
        pixel = tl.abs(pixel)
        pixel = tl.where(pixel < length, pixel, 2 * (length - 1) - pixel)
    elif PADDING == "replicate":
        pixel = tl.minimum(tl.maximum(pixel, 0), length - 1)
    return Source(pixel, (pixel >= 0) & (pixel < length))


@triton.jit
def slice_source(position: tl.tensor, extent: Extent, V: tl.constexpr) -> Source:
    return source(position, extent.depth, V.pads.deep, V.padding)


@triton.jit
def row_source(position: tl.tensor, extent: Extent, V: tl.constexpr) -> Source:
    return source(position, extent.height, V.pads.down, V.padding)


@triton.jit
def column_source(position: tl.tensor, extent: Extent, V: tl.constexpr) -> Source:
    return source(position, extent.width, V.pads.across, V.padding)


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
        has_window = (position >= 0) & (position < windows)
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
    return Row(position, position < windows, is_owned)
