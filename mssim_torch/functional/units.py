"""What `data_range=None` means, and the warning for images that seem to mean something else."""

import warnings

import torch
from torch import Tensor

from mssim_torch.functional import checks
from mssim_torch.functional.checks import DataRange
from mssim_torch.runtime.modes import is_plain

# As shares of the range. Standardised images stay below the first, and those in 0-100 do not.
# Below the second, SSIM's constants drown the images, and any two score about 1.
FAR_ABOVE, FAR_BELOW = 10.0, 0.01
_PIECE = 2**20
_INTEGER_RANGES = {torch.uint8: 255.0, torch.uint16: 65535.0}


def value_range(
    data_range: DataRange, input: Tensor, target: Tensor, mask: Tensor | None = None
) -> float | Tensor:
    """`data_range` for batched images, with None replaced by what their dtypes imply."""
    if data_range is not None:
        return checks.per_image("data_range", data_range, input)
    assumed = implied_range(input.dtype, target.dtype)
    if not torch.compiler.is_compiling() and not _process.done:
        _process.look_at(input, target, mask)
    return assumed


def implied_range(first: torch.dtype, second: torch.dtype) -> float:
    if all([dtype.is_floating_point or dtype == torch.bool for dtype in (first, second)]):
        return 1.0
    if first == second and first in _INTEGER_RANGES:
        return _INTEGER_RANGES[first]
    raise ValueError(
        f"data_range is needed for images of dtype {first} and {second}: bring both to "
        "one scale and pass its range, such as data_range=255"
    )


class UnitsCheck:
    """Looks at one target, so that no later call waits on the device."""

    done = False

    def look_at(self, input: Tensor, target: Tensor, mask: Tensor | None) -> None:
        checks.pair(input, target)
        if mask is not None:
            checks.pixel_mask(mask, input)
        if not is_plain(target, mask) or target.is_meta or target.numel() == 0:
            return
        if target.is_cuda and torch.cuda.is_current_stream_capturing():
            return
        assumed, peak = implied_range(input.dtype, target.dtype), _peak(target.detach(), mask)
        # A blank target tells nothing, and on the CPU it costs no wait to look at the next.
        if peak > 0 or not target.is_cpu:
            self.done = _process.done = True
        if peak > FAR_ABOVE * assumed or 0 < peak < FAR_BELOW * assumed:
            warnings.warn(
                f"target reaches a magnitude of {peak:g}, but data_range=None means {assumed:g} "
                f"for {target.dtype} images. Pass the images' own range as data_range, or "
                f"data_range={assumed:g} if that is right.",
                stacklevel=6,
            )


_process = UnitsCheck()


def _peak(images: Tensor, mask: Tensor | None) -> float:
    """The largest finite, unmasked magnitude, found in pieces that need little memory."""
    keep = None if mask is None else mask.expand(images.shape)
    if images.numel() > _PIECE:
        axis = max(range(images.dim()), key=images.size)
        count = -(-2 * images.numel() // _PIECE)
        pieces = images.chunk(count, axis)
        masks = [None] * len(pieces) if keep is None else keep.chunk(count, axis)
        return max(map(_peak, pieces, masks))
    sizes = (images if images.dtype == torch.float64 else images.float()).abs()
    sizes = sizes.nan_to_num_(0.0, 0.0, 0.0)
    return float((sizes if keep is None else sizes.where(keep, 0)).max())
