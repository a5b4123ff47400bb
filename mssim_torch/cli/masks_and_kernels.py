"""The files that say what happened to a picture: which pixels it lost, or how it was blurred."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from mssim_torch._file_metrics.pairs import size_of
from mssim_torch.cli import text
from mssim_torch.io.picture import FileError, Picture
from mssim_torch.io.read import read

_SUSPICIOUS = 0.6  # a share of missing pixels. Masks of scratches are more likely inverted.


def kernel_in(path: Path) -> Tensor:
    """As `(H, W)` with a sum of 1, since a picture of a kernel has a brightness of its own."""
    planes = _brightness(path)
    if len(planes) > 1:
        raise FileError(path, f"has {len(planes)} frames, and --kernel needs one")
    total = planes.sum()
    if not total > 1e-6 * np.abs(planes).sum():
        raise FileError(path, f"sums to {total:g}, and --kernel needs a positive sum")
    return torch.from_numpy(planes[0] / total)


def known_in(path: Path, inverted: bool, picture: Picture) -> Tensor:
    """`(frames, H, W)`, True where the mask is nearer its brightest value than 0."""
    planes = _brightness(path)
    if planes.shape not in (picture.size, (1, *picture.size[1:])):
        raise ValueError(
            f"has size {size_of(picture.size)}, but its mask {path} has {size_of(planes.shape)}"
        )
    known = (planes > max(planes.max(), 0) / 2) != inverted
    if (missing := 1 - known.mean()) > _SUSPICIOUS:
        advice = "leave out" if inverted else "pass"
        text.note(
            path, f"marks {missing:.0%} as missing: if those are the good, {advice} --invert-mask"
        )
    return torch.from_numpy(known).expand(picture.size)


def _brightness(path: Path) -> np.ndarray:
    """`(frames, H, W)` in float64, over black and in the file's own units."""
    picture = read(path, data_range=1)
    planes = picture.colour.mean(-1, dtype=np.float64)
    if picture.alpha is not None and not picture.premultiplied:
        planes *= picture.alpha[..., 0] / picture.opaque()
    return planes.reshape(picture.size)
