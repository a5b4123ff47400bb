"""The data term of `restore_tv`, for images divided by their range."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from mssim_torch.functional.options import Keywords
from mssim_torch.functional.ssim import ssim, ssim_value_and_grad
from mssim_torch.restore.operators import Downsample

Operator = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Degradation:
    """The user's H for images divided by their range, with the mask."""

    operator: Operator | None
    unit: Tensor  # the range
    observed: Tensor
    known: Tensor | None

    def __call__(self, images: Tensor) -> Tensor:
        if self.operator is not None:
            images = self.operator(images * self.unit) / self.unit
        if images.shape != self.observed.shape:
            raise ValueError(
                f"operator maps the start to shape {tuple(images.shape)}, but observed has "
                f"{tuple(self.observed.shape)}: pass an initial image of the restored shape"
            )
        return images if self.known is None else images.where(self.known, self.observed)

    def first_guess(self) -> Tensor:
        if isinstance(self.operator, Downsample):
            return self.operator.first_guess(self.observed)
        return self.observed


class Fidelity(NamedTuple):
    """1 - MSSIM(H(x), y), or with `options` None, the mean of (H(x) - y)² / 2, for each image."""

    observed: Tensor
    operator: Operator | None
    options: Keywords | None

    def value(self, x: Tensor) -> Tensor:
        degraded = x if self.operator is None else self.operator(x)
        if self.options is None:
            return (degraded - self.observed).square().mean((1, 2, 3)) / 2
        return 1 - ssim(degraded, self.observed, reduction="none", **self.options)

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if self.operator is None:
            return self._at(x)
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            degraded = self.operator(x)
        if not degraded.requires_grad:
            raise ValueError("operator must be differentiable, but its result has no gradient")
        value, gradient = self._at(degraded.detach())
        return value, torch.autograd.grad(degraded, x, gradient)[0]

    def _at(self, degraded: Tensor) -> tuple[Tensor, Tensor]:
        if self.options is None:
            error = degraded - self.observed
            return error.square().mean((1, 2, 3)) / 2, error.div_(error[0].numel())
        score, ascent = ssim_value_and_grad(
            degraded, self.observed, reduction="none", **self.options
        )
        return 1 - score, ascent.neg_()
