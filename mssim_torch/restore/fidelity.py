"""The data term of `restore_tv`, for images divided by their range."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from mssim_torch.functional.options import Keywords
from mssim_torch.functional.ssim import ssim, ssim_value_and_grad

Operator = Callable[[Tensor], Tensor]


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
