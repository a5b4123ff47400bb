"""From sums over windows to one number per image, and from those to the result."""

from typing import NamedTuple

import torch
from torch import Tensor


class ImageLosses(NamedTuple):
    """A loss for each image, and which images had anything to compare (None if all had)."""

    losses: Tensor
    counted: Tensor | None

    def loss(self, reduction: str) -> Tensor:
        if reduction == "none":
            return self.losses
        if reduction == "sum":
            return self.losses.sum()
        if self.counted is None or self.losses.shape[0] == 0:
            return self.losses.mean()
        return self.losses.sum() / self.counted.sum().clamp_min(1)

    def score(self, reduction: str) -> Tensor:
        """The reduction of 1 - loss."""
        return (self.losses.shape[0] if reduction == "sum" else 1) - self.loss(reduction)


def weighted_mean(total: Tensor, mass: Tensor) -> Tensor:
    """total / mass, which is 0 with a finite gradient where both are 0."""
    return total / torch.where(mass == 0, 1, mass)


def pool_channels(sums: Tensor, mass: Tensor | None) -> ImageLosses:
    """Pool `(N, C)` weighted sums over the channels, or plain means if `mass` is None."""
    if mass is None:
        return ImageLosses(sums.mean(1), None)
    mass = mass.sum(1)
    return ImageLosses(weighted_mean(sums.sum(1), mass), mass != 0)
