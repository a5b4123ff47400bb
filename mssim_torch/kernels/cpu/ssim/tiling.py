"""How planes are cut into tiles, and how tiles share the lanes of a vector.

Every input counts as a volume; an image is one slice, and a signal one row. A *position* along an
axis is one of the padded input, and a window goes by the position of its first pixel.

Tiles depend on one image's shape alone. How their rows are cut into segments, and the tiles into
parts (see below), depends on the batch and the threads too. But neither changes any pixel's
arithmetic or any sum's order.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise, product
from typing import NamedTuple

from mssim_torch.kernels.ssim.spec import Kept
from mssim_torch.padding import Border
from mssim_torch.runtime.cpu.processor import VECTOR_BYTES
from mssim_torch.runtime.cpu.readers import PIECE
from mssim_torch.runtime.tensors import ceil_div, rounded_up

# The largest tile, in windows, as (slices, rows, columns). An image of 512² is one, with any
# padding, and so needs no halo. A volume's is smaller, since it keeps a slice of itself for every
# tap. With the widest vectors it waits for memory in any case, and then fewer halos gain more.
IMAGE_TILE = (1, 512, 512)
VOLUME_TILE = (128, 128 if VECTOR_BYTES == 64 else 64, 128)
BAND_ROWS = 8  # the blur down keeps a sum open for each, and 16 registers hold no more
BANDS_PER_SUM = 8  # a tile leaves one sum for so many bands of each slice
_ROW_OVERHEAD = 4  # what a row costs besides its vectors, in vectors
_LONGEST_ROW = 1536  # bytes; the rings of a longer one outgrow the cache


class Axis(NamedTuple):
    length: int  # without padding
    pad: int  # these four are its `Border`, with the sources as pixels, or as -1 for zeros
    before: int
    after: int
    step: int
    taps: int
    tile: int  # windows in a tile; the last also takes the pixels beyond its windows
    tiles: int
    kept: Kept


def split(length: int, border: Border, taps: int, kept: Kept, largest: int) -> Axis:
    """Cut an axis into equal tiles, large enough that their halos stay a small share."""
    windows = length + 2 * border.margin - taps + 1
    fewest_tiles = ceil_div(windows, max(largest, 4 * (taps - 1)))
    tile = ceil_div(windows, fewest_tiles)
    before, after = border.starts(length)
    tiles = ceil_div(windows, tile)
    return Axis(length, border.margin, before, after, border.step, taps, tile, tiles, kept)


def longest_read(axis: Axis, gradient: bool) -> int:
    """The most positions that a tile reads."""
    halos = 2 if gradient and axis.tiles > 1 else 1
    return axis.tile + halos * (axis.taps - 1)


class Span(NamedTuple):
    """A tile along one axis, or a part of it. For a tile in the middle of a plane:

                first        start                  stop = last
        windows   |   halo     |        owned          |
        pixels    |            |  owned, and written   |   reach   |

    A pixel's gradient needs all the windows that cover it, and those begin `reach` before it.
    """

    start: int  # the windows and pixels that it adds up
    stop: int
    first: int  # the windows that it computes
    last: int
    reach: int  # taps - 1: it reads the pixels from `first` to `last + reach`
    write_start: int  # the positions whose gradient it writes
    write_stop: int
    # A part shares these two with its tile. They settle its centres and the places of its sums.
    tile_first: int
    tile_last: int
    counted: int  # the steps of the sweep before this window are in another part's sums


def spans(axis: Axis, gradient: bool) -> list[Span]:
    """Those of all the axis's tiles."""
    positions = axis.length + 2 * axis.pad
    reach = axis.taps - 1
    windows = positions - reach
    zeros = axis.pad if axis.before < 0 else 0  # they have no gradient

    def span_from(start: int) -> Span:
        last = min(start + axis.tile, windows)
        stop = positions if last == windows else last
        first = max(start - reach, 0) if gradient else start
        return Span(
            start=start,
            stop=stop,
            first=first,
            last=last,
            reach=reach,
            write_start=max(start, zeros),
            write_stop=min(stop, positions - zeros) if gradient else 0,
            tile_first=first,
            tile_last=last,
            counted=first - reach,
        )

    return [span_from(start) for start in range(0, windows, axis.tile)]


def separates(border: Border, length: int, cut: int) -> bool:
    """Whether a cut before that position parts one of the margins from a pixel that it shows."""
    sources = border.sources(length).items()
    return any((position < cut) != (pixel + border.margin < cut) for position, pixel in sources)


def steps(span: Span) -> int:
    """The rows or slices that a sweep goes through: all that it reads, and then all it writes."""
    return max(span.last, span.write_stop) - (span.first - span.reach)


class Packing(NamedTuple):
    """How the same tile of several planes shares the lanes, so that narrow images fill them."""

    planes: int
    segments: int  # lanes for each plane
    length: int  # of a segment


def pack(columns: int, planes: int, tiles: int, lanes: int, itemsize: int, threads: int) -> Packing:
    """The packing that leaves the busiest thread least to do."""

    def packing_of(together: int) -> Packing:
        length = max(ceil_div(columns * together, lanes), PIECE)
        return Packing(together, lanes // together, length)

    def cost(packing: Packing) -> tuple[bool, int]:
        tasks = ceil_div(planes, packing.planes) * tiles
        is_too_long = packing.planes > 1 and packing.length * lanes * itemsize > _LONGEST_ROW
        return is_too_long, ceil_div(tasks, threads) * (packing.length + _ROW_OVERHEAD)

    return min((packing_of(1 << k) for k in range(lanes.bit_length())), key=cost)


# How tiles are cut into *parts*, where there are too few of them for the threads.
#
# An image's tile is cut between rows, and a volume's between slices. Each part computes a halo of
# its own, so tiles are cut only as far as that pays. The results do not show the cuts: a part takes
# its tile's centres, and ends only where its tile ends a sum anyway.
#
#     rows →   | sum 0 | sum 1 | sum 2 | sum 3 |     the tile
#              |    part 0     |
#                          |halo|    part 1    |

# What a row or slice costs that is only read, as a share of one that goes through all stages.
_READING = 0.15
_SCORING = 0.6  # and one that is scored but not written
_LEAST_GAIN = 0.04  # threads are not as even as the estimate, so a smaller gain is none


class _Grid(NamedTuple):
    """Where an axis can be cut."""

    step: int  # how many rows or slices the sweep takes at once
    between_sums: int  # and after how many it ends a sum
    is_barred: Callable[[int], bool]  # whether a position must stay with the one before it


class Part(NamedTuple):
    depth: Span
    rows: Span
    columns: Span


def parts_of_plane(
    spans: list[list[Span]], folded: list[Border], size: Sequence[int], groups: int, threads: int
) -> list[Part]:
    """The parts of all a plane's tiles, tile after tile. Each makes a task in `groups` planes.

    A margin that is `folded` onto its pixels must lie in the same part as they do.
    """
    depth, rows, columns = spans
    if depth[0].reach:
        grid = _Grid(1, 1, partial(separates, folded[0], size[0]))
        cut = _shared_out(depth, grid, groups * len(rows) * len(columns), threads)
        return [Part(z, y, x) for own, y, x in product(cut, rows, columns) for z in own]
    grid = _Grid(BAND_ROWS, BAND_ROWS * BANDS_PER_SUM, partial(separates, folded[1], size[1]))
    cut = _shared_out(rows, grid, groups * len(depth) * len(columns), threads)
    return [Part(z, y, x) for z, own, x in product(depth, cut, columns) for y in own]


def _shared_out(tiles: list[Span], grid: _Grid, copies: int, threads: int) -> list[list[Span]]:
    """Each tile's parts, in the number that leaves the busiest thread least to do.

    There are `copies` tasks for each of them, since there are other axes and other planes.
    """
    best = [[tile] for tile in tiles]
    shortest = _duration(best, copies, threads)
    for count in range(2, threads + 1):
        parts = [_cut(tile, grid, count) for tile in tiles]
        if any(len(own) < count for own in parts):
            break
        duration = _duration(parts, copies, threads)
        if duration < (1 - _LEAST_GAIN) * shortest:
            best, shortest = parts, duration
    return best


def work_of(part: Span) -> float:
    """An estimate, in rows or slices that go through all stages."""
    read = part.last + part.reach - part.first
    scored = part.last - part.first
    written = max(part.write_stop - part.write_start, 0)
    return _READING * read + (_SCORING - _READING) * scored + (1 - _SCORING) * written


def _duration(parts: list[list[Span]], copies: int, threads: int) -> float:
    """Threads take the tasks in rounds, and the longest task is among the last."""
    works = [work_of(part) for own in parts for part in own]
    rounds = ceil_div(len(works) * copies, threads)
    return (rounds - 1) * sum(works) / len(works) + max(works)


def _cut(tile: Span, grid: _Grid, count: int) -> list[Span]:
    """Into `count` parts of about equal work, or into fewer if they would be too short."""
    origin = tile.first - tile.reach  # the window that the sweep's first step would complete
    cuts = [tile.start]
    for k in range(1, count):
        wanted = tile.start + (tile.last - tile.start) * k / count
        cut = origin + round((wanted - origin) / grid.between_sums) * grid.between_sums
        if cuts[-1] < cut < tile.last - 1 and not grid.is_barred(cut):
            cuts.append(cut)
    return [_part(tile, grid, start, stop) for start, stop in pairwise([*cuts, tile.stop])]


def _part(tile: Span, grid: _Grid, start: int, stop: int) -> Span:
    """The windows and pixels from `start` to `stop`."""
    part = tile._replace(last=min(stop, tile.last), write_stop=min(stop, tile.write_stop))
    if start == tile.start:
        return part
    has_gradient = tile.write_stop > 0
    # Its steps must be some of the tile's, and the first that it counts reads `reach` ahead.
    before = rounded_up((1 + has_gradient) * tile.reach, grid.step)
    first = max(start + tile.reach - before, tile.first)
    return part._replace(first=first, write_start=max(start, tile.write_start), counted=start)
