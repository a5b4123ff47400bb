"""From a picture's frames to what a restorer sees, and back.

Transparent pixels often hold black, or whatever was erased, and no-data is far from all else. A
restorer would draw that into the pixels beside them. So it is shown the visible colour, carried on
over what is hidden.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from mssim_torch.io.picture import Picture, planes_of
from mssim_torch.restore.bounds import usual_bounds
from mssim_torch.restore.holes import fill_holes
from mssim_torch.restore.scaling import apparent_range

_SAMPLED_PIXELS = 2**23  # of a stack, whose frames share one model of their noise
_FAINTEST = 1 / 64  # of the greatest opacity. Below it, programs leave the colour to chance.


class Frame(NamedTuple):
    """What a restorer is given."""

    image: Tensor  # (C, H, W), or (1, C, D, H, W) for a volume. White is 1, and damage is NaN.
    visible: Tensor | None = None  # broadcasts to it; None if all is

    @classmethod
    def of(cls, still: Picture, device: torch.device, damage: Tensor | None = None) -> "Frame":
        """`damage` is `(H, W)`. No-data that it marks is to be filled in like the rest of it."""
        image, visible = _unfilled(still, device)
        if visible is not None:
            image = fill_holes(image[None], visible[None])[0]
        if damage is None:
            return cls(image, visible)
        damage = damage.to(device)
        if visible is not None and (missing := still.missing()) is not None:
            visible = visible | (_as_planes(missing).to(device) & damage)
        return cls(image.masked_fill(damage, torch.nan), visible)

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
        if still.no_data is not None:
            new = new.missing_only_at(stays_in_file)
        return replace(new, colour=np.where(stays_in_file, still.colour, new.colour))


def noise_sample(picture: Picture) -> Tensor:
    """`(frames, C, H, W)`, flat where it is hidden, since the noise estimate leaves that out."""
    step = -(-picture.colour[..., 0].size // _SAMPLED_PIXELS)
    stills = picture.frames()[min(step, picture.size[0]) // 2 :: step]
    images, visible = _unfilled(picture.with_frames(stills), torch.device("cpu"))
    images = images.view(len(stills), *images.shape[-3:])
    if visible is None:
        return images
    visible = visible.expand_as(images)
    count = visible.sum((0, 2, 3), keepdim=True).clamp_min(1)
    return images.where(visible, images.where(visible, 0).sum((0, 2, 3), keepdim=True) / count)


def with_apparent_range(picture: Picture) -> Picture:
    """If a file does not tell its white, that which the library would take. Hot pixels set none."""
    if not picture.is_peak_its_own or picture.nifti:
        return picture
    sample = noise_sample(replace(picture, peak=1.0))
    image = sample[len(sample) // 2].nan_to_num(0, 0, 0)
    return replace(picture, peak=apparent_range(image, usual_bounds(image), assumed=1.0))


def _unfilled(picture: Picture, device: torch.device) -> Frame:
    """Its colour, no longer premultiplied. What is hidden may be anything."""
    image = picture.tensor(device)
    visible = None
    if picture.alpha is not None:
        opacity = _opacity(picture).to(device)
        visible = _is_visible(opacity)
        image = image / opacity if picture.premultiplied else image
    if (missing := picture.missing()) is not None:
        has_data = _as_planes(~missing).to(device)
        visible = has_data if visible is None else visible & has_data
    return Frame(image, visible)


def _as_planes(mask: np.ndarray) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(np.moveaxis(mask, -1, -3)))


def _opacity(picture: Picture) -> Tensor:
    assert picture.alpha is not None
    return planes_of(picture.alpha, picture.opaque()).clamp_(0, 1)


def _is_visible(opacity: Tensor) -> Tensor:
    return opacity > _FAINTEST * opacity.max()


def _enlarged(result: Tensor, still: Picture) -> Picture:
    def resized(planes: Tensor) -> Tensor:
        return F.interpolate(planes[None], result.shape[1:], mode="bilinear")[0]

    if still.alpha is not None and still.premultiplied:
        opacity = _opacity(still)
        visible = _is_visible(opacity)
        # Premultiplied colour is never hidden: where nothing is covered, it is a glow.
        glow = still.tensor().nan_to_num_(0) * ~visible
        result = result.cpu() * resized(opacity * visible) + resized(glow)
    larger = still.with_tensor(result)
    if still.no_data is None:
        return larger
    scale = result.shape[1] // still.size[1]
    missing = still.missing()
    return larger.missing_only_at(
        np.array(False) if missing is None else missing.repeat(scale, 0).repeat(scale, 1)
    )
