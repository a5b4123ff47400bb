"""Apply a local method tile by tile, which bounds its memory."""

from collections.abc import Callable
from itertools import product

from torch import Tensor

from mssim_torch.restore.images import Progress, part_of


def in_tiles(
    method: Callable[[Tensor, Progress], Tensor],
    images: Tensor,
    side: int,
    margin: int,
    progress: Progress,
    scale: int = 1,
) -> Tensor:
    """`method` sees equal tiles of at most `side` plus a margin, and enlarges them by `scale`."""
    height, width = images.shape[-2:]
    tiles = list(product(_spans(height, side), _spans(width, side)))
    result = None
    for index, ((top, bottom), (left, right)) in enumerate(tiles):
        above = min(top, margin)
        before = min(left, margin)
        tile = images[..., top - above : bottom + margin, left - before : right + margin]
        done = method(tile, part_of(progress, index, len(tiles)))
        if len(tiles) == 1:
            return done[..., : height * scale, : width * scale]
        if result is None:
            result = done.new_empty((*done.shape[:-2], height * scale, width * scale))
        own = result[..., top * scale : bottom * scale, left * scale : right * scale]
        own.copy_(
            done.narrow(-2, above * scale, own.shape[-2]).narrow(-1, before * scale, own.shape[-1])
        )
    assert result is not None
    return result


def _spans(length: int, side: int) -> list[tuple[int, int]]:
    count = -(-length // side)
    return [(length * i // count, length * (i + 1) // count) for i in range(count)]
