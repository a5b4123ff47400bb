"""How restorers take images in and give them back."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import wraps
from typing import Any, NamedTuple, TypeVar, cast

import torch
from torch import Tensor

from mssim_torch.functional import checks
from mssim_torch.functional.checks import DataRange
from mssim_torch.functional.looks import value_range, without_a_look
from mssim_torch.runtime.errors import warn_the_caller
from mssim_torch.runtime.modes import ordinary
from mssim_torch.runtime.tensors import spread, working_dtype

# Called with the steps done and the most there will be.
Progress = Callable[[int, int], object] | None

_MOST_DAMAGED = 0.4  # shares of the pixels
_FEW_KNOWN = 0.04
_CLUSTERED = 0.15

_Function = TypeVar("_Function", bound=Callable[..., Any])


def full_precision(function: _Function) -> _Function:
    """Run without a graph and without autocast, whatever the caller's modes."""

    @wraps(function)
    def run(*arguments: Any, **keywords: Any) -> Any:
        with ExitStack() as modes:
            # Some adjoints come from autograd, which inference mode would forbid.
            modes.enter_context(torch.inference_mode(False))
            modes.enter_context(torch.no_grad())
            modes.enter_context(without_a_look())
            for device in ("cpu", "cuda", "mps", "xpu"):
                if torch.is_autocast_enabled(device):
                    modes.enter_context(torch.autocast(device, enabled=False))
            return function(*arguments, **keywords)

    return cast(_Function, run)


class Batch(NamedTuple):
    """Images as `(N, C, H, W)` floats or volumes as `(N, C, D, H, W)`, outside autograd.

    `pixels` may be the caller's memory.
    """

    pixels: Tensor
    original: Tensor

    def ranges(self, data_range: DataRange) -> Tensor:
        """As `(N, 1, 1, 1)`, or `(N, C, 1, 1)` if the channels have their own."""
        images = ordinary(self.original)
        return self._broadcast(value_range(data_range, images, images, dims=self.pixels.dim() - 2))

    def per_image(self, name: str, value: object) -> Tensor:
        count = len(self.pixels)
        device = self.pixels.device
        return self._broadcast(checks.per_image(name, value, count, device, zero=True))

    def _broadcast(self, value: float | Tensor) -> Tensor:
        if isinstance(value, Tensor):
            return spread(ordinary(value).to(self.pixels), self.pixels)
        return spread(self.pixels.new_full((), value).expand(len(self.pixels)), self.pixels)

    def stacked(self, results: list[Tensor]) -> Tensor:
        """`like_original` of one result for each image, at the same size."""
        return self.like_original(torch.stack(results) if results else self.pixels.clone())

    def like_original(self, result: Tensor) -> Tensor:
        """With the original's axes, dtype and class. Only integers are rounded and clipped."""
        dtype = self.original.dtype
        if not dtype.is_floating_point:
            result = result.round().clamp_(torch.iinfo(dtype).min, torch.iinfo(dtype).max)
        result = result.reshape(result.shape[-self.original.dim() :]).to(dtype).contiguous()
        # A subclass's metadata, such as its pixels' spacing, holds only at the same size.
        if (
            type(self.original) is type(ordinary(self.original))
            or result.shape != self.original.shape
        ):
            return result
        return self.original.detach().clone(memory_format=torch.contiguous_format).copy_(result)


def as_batch(name: str, image: Tensor, volumes: bool = False) -> Batch:
    """`volumes` says whether five axes are allowed."""
    checks.real_tensor(name, image)
    shape = tuple(image.shape)
    dims = 3 if volumes and len(shape) == 5 else 2
    if not 2 <= len(shape) <= dims + 2 or 0 in shape[-dims - 1 :]:
        last = ", (N,C,H,W) or (N,C,D,H,W)" if volumes else " or (N,C,H,W)"
        raise ValueError(f"{name} has shape {shape}, but needs (H,W), (C,H,W){last}")
    if len(shape) > 2 and shape[-1] <= 4 < min(shape[-dims - 1 : -1]):
        raise ValueError(
            f"{name} of shape {shape} looks channels-last: pass {name}.movedim(-1, {-dims - 1})"
        )
    pixels = checks.native(checks.batched(ordinary(image.detach()), dims))
    pixels = pixels.to(working_dtype(pixels, pixels))
    checks.finite(name, pixels)
    return Batch(pixels, image)


def with_holes(name: str, image: Tensor, mask: Tensor) -> tuple[Batch, Tensor]:
    """The images with 0 where the mask is False, and that mask with four axes."""
    checks.real_tensor(name, image)
    checks.pixel_mask(mask, image)
    batch = as_batch(name, torch.where(mask, image, torch.zeros_like(image)))
    known = checks.batched(ordinary(mask), 2).clone()
    if missing := missing_if_inverted(known.expand(-1, -1, *batch.pixels.shape[2:])):
        warn_the_caller(
            f"mask marks {missing:.0%} as missing. It is True where a pixel is known, so if those "
            "are the good ones, pass ~mask"
        )
    return batch, known


def missing_if_inverted(known: Tensor) -> float:
    """The share that a mask `(..., H, W)` marks as missing, if the rest looks like damage. Or 0.

    Damage is scratches, print or a few dead pixels. Samples that are spread evenly are none.
    """
    if min(known.shape[-2:]) < 2 or not known.any():
        return 0.0
    share = float(known.sum() / known.numel())
    own = known[..., :-1, :-1]
    pairs = (own & known[..., 1:, :-1]).sum() + (own & known[..., :-1, 1:]).sum()
    together = float(pairs / (2 * own.sum()).clamp_min(1))  # `share`, if they lie at random
    is_damage = share < _FEW_KNOWN or together > share + _CLUSTERED
    return 1 - share if share < _MOST_DAMAGED and is_damage else 0.0


def slices_of(images: Tensor) -> Tensor:
    """Volumes `(N, C, D, H, W)` as the batch of all their slices. Images stay as they are."""
    return images if images.dim() == 4 else images.transpose(1, 2).flatten(0, 1)


def part_of(progress: Progress, index: int, count: int) -> Progress:
    """The callback for one of `count` equal parts of a job."""
    return progress and (lambda done, total: progress(index * total + done, count * total))
