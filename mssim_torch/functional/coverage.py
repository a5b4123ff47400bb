"""The warning for a mask whose holes spoil nearly every window.

By default a window counts only if all its pixels are valid. With a tenth of them missing at random,
none of 11×11 is left: the score is then 1 and the gradient 0, whatever the images.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from mssim_torch.kernels.pyramid import block_mean
from mssim_torch.runtime.errors import warn_the_caller
from mssim_torch.runtime.modes import can_wait_for, ordinary
from mssim_torch.window import Window, whole_windows

# The share of its windows that an image should keep, against that of its pixels. Solid regions keep
# more unless they are hardly wider than the window; 2% of the pixels missing at random keep less.
_FEWEST = 0.1


class CoverageCheck:
    """Remembers that a mask has been looked at, so that no later call waits on the device."""

    scales = 0  # how many were looked at

    def is_due(self, scales: int) -> bool:
        return scales > self.scales


_process = CoverageCheck()


def check_coverage(
    given: Tensor,
    mask: Tensor,
    shape: Sequence[int],
    window: Window,
    scales: int,
    check: CoverageCheck | None,
) -> None:
    """Warn if any image keeps far fewer windows than pixels, at any scale.

    Args:
        given: the user's mask, with the axes `(N, C, *spatial)`.
        mask: that of the images which are scored, and which have `shape`. It may be downsampled.
        check: a module's own, or None for that of the process.
    """
    check = check or _process
    if not (check.is_due(scales) and can_wait_for(given)):
        return
    shares = [_share(ordinary(given)), *_window_shares(ordinary(mask), shape, window, scales)]
    pixels, *windows = torch.stack(shares).tolist()
    if any(pixels) or not given.is_cpu:  # an empty mask tells nothing, and the next costs no wait
        check.scales = scales
        _process.scales = max(_process.scales, scales)
    for scale, kept in enumerate(windows, 1):
        for own_windows, own_pixels in zip(kept, pixels, strict=True):
            if own_windows < _FEWEST * own_pixels:
                where = f" at scale {scale} of {scales}" if scales > 1 else ""
                warn_the_caller(
                    f"mask keeps {own_pixels:.1%} of an image's pixels but only {own_windows:.1%} "
                    f"of its windows{where}, since a window counts only if all its pixels are "
                    "True. With no window left the score is 1 and the gradient 0. Pass "
                    'mask_mode="renormalize" to let each window use the pixels that it has, or use '
                    "a smaller window_size"
                    f"{' or fewer scale_weights' if scale > 1 else ''}."
                )
                return


def _window_shares(mask: Tensor, shape: Sequence[int], window: Window, scales: int) -> list[Tensor]:
    """For each scale that is large enough for the window."""
    sizes = list(shape[2:])
    shares = []
    for _ in range(scales):
        if min(window.map_shape([1, 1, *sizes])) < 1:
            break
        shares.append(_share(whole_windows(mask, window)))
        mask = block_mean(mask, 2, torch.bool)
        sizes = [(size + 1) // 2 for size in sizes]
    return shares


def _share(marks: Tensor) -> Tensor:
    """How much of each image is True."""
    return marks.count_nonzero(list(range(1, marks.dim()))) / marks.shape[1:].numel()
