"""From a picture's frames to what a restorer sees, and back.

Transparent pixels often hold black, or whatever was erased. A restorer would draw that into the
visible pixels beside them. So it is shown the visible colour, carried on under the transparency.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from mssim_torch.io.picture import Picture, planes_of
from mssim_torch.restore.operators import fill_holes

_FAINTEST = 1 / 64  # of the greatest opacity. Below it, programs leave the colour to chance.


class Frame(NamedTuple):
    """What a restorer is given."""

    number: int  # in its stack
    image: Tensor  # (C, H, W), or (1, C, D, H, W) for a volume. White is 1.
    visible: Tensor | None  # (1, H, W), or None if all is

    @classmethod
    def of(cls, still: Picture, number: int, device: torch.device) -> "Frame":
        image = still.tensor(device)
        if still.alpha is None:
            return cls(number, image, None)
        opacity = _opacity(still).to(device)
        visible = _is_visible(opacity)
        if still.premultiplied:
            image = image / opacity
        return cls(number, fill_holes(image[None], visible[None])[0], visible)

    def stored(self, result: Tensor, still: Picture) -> Picture:
        """The restorer's result as a picture like `still`, which this frame was made of."""
        if result.shape != self.image.shape:
            return _enlarged(result, still)
        # What is to stay is copied, since float32 could not hold every file's values.
        stays = result == self.image
        if self.visible is not None:
            stays |= ~self.visible
        if still.alpha is not None and still.premultiplied:
            result = result * _opacity(still).to(result.device)
        new = still.with_tensor(result)
        stays_in_file = stays.permute(1, 2, 0).cpu().numpy()
        return replace(new, colour=np.where(stays_in_file, still.colour, new.colour))


def noise_sample(picture: Picture, frames: slice) -> Tensor:
    """`(frames, C, H, W)`, flat where it is hidden, since the noise estimate leaves that out."""
    stills = picture.frames()[frames]
    images = torch.stack([still.tensor() for still in stills])
    if picture.alpha is None:
        return images
    opacity = torch.stack([_opacity(still) for still in stills])
    visible = _is_visible(opacity)
    images = (images / opacity if picture.premultiplied else images).where(visible, 0)
    mean = images.sum((0, 2, 3), keepdim=True) / visible.sum().clamp_min(1)
    return images.where(visible, mean)


def _opacity(still: Picture) -> Tensor:
    assert still.alpha is not None
    return planes_of(still.alpha, still.opaque()).clamp_(0, 1)


def _is_visible(opacity: Tensor) -> Tensor:
    return opacity > _FAINTEST * opacity.max()


def _enlarged(result: Tensor, still: Picture) -> Picture:
    if still.alpha is None or not still.premultiplied:
        return still.with_tensor(result)

    def resized(planes: Tensor) -> Tensor:
        return F.interpolate(planes[None], result.shape[1:], mode="bilinear")[0]

    opacity = _opacity(still)
    visible = _is_visible(opacity)
    # Premultiplied colour is never hidden: where nothing is covered, it is a glow.
    glow = still.tensor() * ~visible
    return still.with_tensor(result.cpu() * resized(opacity * visible) + resized(glow))
