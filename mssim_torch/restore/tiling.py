"""Apply a local method tile by tile, which bounds its memory."""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

from torch import Tensor

from mssim_torch.restore.images import Progress, part_of


class _Span(NamedTuple):
    """A tile along one axis."""

    seen: slice  # of the images, with the margin
    kept: slice  # of the method's result
    filled: slice  # of the whole result


def in_tiles(
    method: Callable[[Tensor, Progress], Tensor],
    images: Tensor,
    side: int,
    margin: int,
    progress: Progress,
    scale: int = 1,
    dims: int = 2,
) -> Tensor:
    """`method` sees equal tiles of at most `side` plus a margin, and enlarges them by `scale`.

    The last `dims` axes are cut.
    """
    sizes = images.shape[-dims:]
    tiles = list(product(*[_spans(length, side, margin, scale) for length in sizes]))
    result = None
    for index, spans in enumerate(tiles):
        seen, kept, filled = ((..., *parts) for parts in zip(*spans, strict=True))
        done = method(images[seen], part_of(progress, index, len(tiles)))[kept]
        if len(tiles) == 1:
            return done
        if result is None:
            result = done.new_empty((*done.shape[:-dims], *[scale * length for length in sizes]))
        result[filled] = done
    assert result is not None
    return result


def _spans(length: int, side: int, margin: int, scale: int) -> list[_Span]:
    count = -(-length // side)
    spans = []
    for i in range(count):
        start = length * i // count
        stop = length * (i + 1) // count
        first = max(start - margin, 0)
        kept = slice(scale * (start - first), scale * (stop - first))
        spans.append(_Span(slice(first, stop + margin), kept, slice(scale * start, scale * stop)))
    return spans
