"""How tiles are cut into *parts*, where there are too few of them for the threads.

An image's tile is cut between rows, and a volume's between slices. Each part computes a halo of its
own, so tiles are cut only as far as that pays. The results do not show the cuts: a part takes its
tile's centres, and ends only where its tile ends a sum anyway.

    rows →   | sum 0 | sum 1 | sum 2 | sum 3 |     the tile
             |    part 0     |
                         |halo|    part 1    |
"""

from itertools import pairwise, product
from typing import NamedTuple

from mssim_torch.kernels.ssim.cpu import tiling
from mssim_torch.kernels.ssim.cpu.tiling import BAND_ROWS, ZEROS, Span
from mssim_torch.runtime.tensors import ceil_div, rounded_up

# What a row or slice costs that is only read, as a share of one that goes through all stages.
_READING = 0.15
_SCORING = 0.6  # and one that is scored but not written
_LEAST_GAIN = 0.04  # threads are not as even as the estimate, so a smaller gain is none


class _Grid(NamedTuple):
    """Where an axis can be cut."""

    step: int  # how many rows or slices the sweep takes at once
    between_sums: int  # and after how many it ends a sum
    is_folded: bool  # whether the padding's gradient goes to the pixels that it shows


class Part(NamedTuple):
    depth: Span
    rows: Span
    columns: Span


def of_plane(spans: list[list[Span]], padding: int, groups: int, threads: int) -> list[Part]:
    """The parts of all a plane's tiles, tile after tile. Each makes a task in `groups` planes."""
    depth, rows, columns = spans
    is_folded = padding > ZEROS
    if depth[0].reach:
        grid = _Grid(1, 1, is_folded)
        cut = _shared_out(depth, grid, groups * len(rows) * len(columns), threads)
        return [Part(z, y, x) for own, y, x in product(cut, rows, columns) for z in own]
    grid = _Grid(BAND_ROWS, BAND_ROWS * tiling.BANDS_PER_SUM, is_folded)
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
    # The padding and the pixels that it is folded onto must lie in one part.
    shortest = tile.reach + 1 if grid.is_folded else 0
    borders = [tile.start]
    for k in range(1, count):
        wanted = tile.start + (tile.last - tile.start) * k / count
        border = origin + round((wanted - origin) / grid.between_sums) * grid.between_sums
        if max(borders[-1], tile.start + shortest) < border < tile.last - 1:
            borders.append(border)
    return [_part(tile, grid, start, stop) for start, stop in pairwise([*borders, tile.stop])]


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
