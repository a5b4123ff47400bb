"""Every rule of padding, as a table of which pixel each padded position shows: its *source*.

Reading, folding the gradient back, and erosion all follow that table, on every backend. No other
module knows a padding by its name, and none may assume that a source lies nearby.

With a margin of 3, five pixels are padded like this:

                 before    0 1 2 3 4    after
    reflect      3 2 1     . . . . .    3 2 1
    replicate    0 0 0     . . . . .    4 4 4
    circular     2 3 4     . . . . .    0 1 2
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class Border(NamedTuple):
    """The table for one axis. Each margin is a run of sources, so it holds for any length."""

    margin: int  # positions on each side
    copies: bool = False  # whether they show pixels, and not zeros
    before: int = 0  # the source of the margin's first position; below 0 it counts from the end
    after: int = 0  # the same for the margin after the pixels
    step: int = 0  # from one position's source to the next: 1, 0 or -1

    def starts(self, length: int) -> list[int]:
        """`before` and `after` as pixels of an axis of that length, or -1 for zeros."""
        if not self.copies:
            return [-1, -1]
        return [start + length if start < 0 else start for start in (self.before, self.after)]

    def sources(self, length: int) -> dict[int, int]:
        """The pixel for each position of the margins, unless they are zeros."""
        firsts = zip((0, self.margin + length), self.starts(length), strict=True)
        places = range(self.margin if self.copies else 0)
        return {first + k: start + k * self.step for first, start in firsts for k in places}

    def least_length(self) -> int:
        """The shortest axis that has all the sources."""
        if not (self.copies and self.margin):
            return 1
        run = self.step * (self.margin - 1)
        ends = self.before, self.before + run, self.after, self.after + run
        return max([-end if end < 0 else end + 1 for end in ends])


_BORDERS: dict[str, Callable[[int], Border]] = {
    "valid": lambda margin: Border(0),
    "zeros": lambda margin: Border(margin),
    "reflect": lambda margin: Border(margin, copies=True, before=margin, after=-2, step=-1),
    "replicate": lambda margin: Border(margin, copies=True, before=0, after=-1, step=0),
    "circular": lambda margin: Border(margin, copies=True, before=-margin, after=0, step=1),
}
PADDINGS = tuple(_BORDERS)


def border_of(padding: str, margin: int) -> Border:
    if padding not in PADDINGS:
        raise ValueError(
            f"padding must be one of {', '.join(map(repr, PADDINGS))}, got {padding!r}"
        )
    return _BORDERS[padding](margin)


def padded(values: Tensor, axis: int, border: Border, blank: int = 0) -> Tensor:
    """With the border's margins along one axis, and `blank` for its zeros.

    `F.pad` will not do. On MPS it corrupts large tensors of more than four axes, and on CUDA the
    gradient of its copies does not repeat exactly, or is refused in deterministic mode.
    """
    if not (border.copies and border.margin):
        return extended(values, axis, border.margin, border.margin, blank)
    shape = list(values.shape)
    shape[axis] = border.margin
    runs = _runs(values, axis, border)
    before, after = [run.flip(axis) if border.step < 0 else run.expand(shape) for run in runs]
    return torch.cat([before, values, after], axis)


def folded(gradient: Tensor, axis: int, border: Border) -> Tensor:
    """The adjoint of `padded`. It adds into `gradient` and returns a view of it."""
    margin = border.margin
    if margin == 0:
        return gradient
    length = gradient.shape[axis] - 2 * margin
    pixels = gradient.narrow(axis, margin, length)
    if border.copies:
        for first, run in zip((0, margin + length), _runs(pixels, axis, border), strict=True):
            copies = gradient.narrow(axis, first, margin)
            copies = copies.sum(axis, keepdim=True) if border.step == 0 else copies
            run.add_(copies.flip(axis) if border.step < 0 else copies)
    return pixels


def _runs(pixels: Tensor, axis: int, border: Border) -> list[Tensor]:
    """Views of the sources of each margin, in the order of the pixels and each only once."""
    count = border.margin if border.step else 1
    back = count - 1 if border.step < 0 else 0
    return [pixels.narrow(axis, start - back, count) for start in border.starts(pixels.shape[axis])]


def extended(values: Tensor, axis: int, before: int, after: int, blank: int = 0) -> Tensor:
    """With so many blanks at either end of one axis."""

    def blanks(count: int) -> "list[Tensor]":
        shape = list(values.shape)
        shape[axis] = count
        return [values.new_full(shape, blank)] if count else []

    return torch.cat([*blanks(before), values, *blanks(after)], axis) if before or after else values


def mirrored(images: Tensor, axis: int, positions: Tensor) -> Tensor:
    """The pixels at `positions` along `axis` of the image mirrored endlessly, edge repeated.

    That is no choice of the user's, but part of how blocks and patches are defined.
    """
    if images.dtype == torch.uint16:  # which older torch cannot index
        return mirrored(images.view(torch.int16), axis, positions).view(torch.uint16)
    period = 2 * images.shape[axis]
    wrapped = positions % period
    return images[(slice(None),) * axis + (wrapped.minimum(period - 1 - wrapped),)]
