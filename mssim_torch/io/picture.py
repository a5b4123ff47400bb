"""A decoded image with all that its file must keep."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

SUFFIXES = (".png", ".jpg", ".jpeg", ".jpe", ".jfif", ".tif", ".tiff", ".bmp", ".webp", ".npy")


class FileError(ValueError):
    """A file cannot be used. The message is one line, and starts with the file's name."""

    def __init__(self, path: Path | str, problem: str) -> None:
        super().__init__(f"{path}: {' '.join(problem.split())}")


@dataclass(frozen=True)
class Picture:
    colour: np.ndarray  # (H, W, 1) or (H, W, 3), upright, in the file's own dtype
    alpha: np.ndarray | None = None  # (H, W, 1)
    peak: float = 1.0  # the value of white
    profile: bytes | None = None
    exif: bytes | None = None  # without its orientation
    dpi: tuple[float, float] | None = None
    png_chunks: dict[bytes, bytes] = field(default_factory=dict)  # gamma and its kin
    premultiplied: bool = False
    array_layout: str | None = None  # "HWC" or "CHW" for an array with a channel axis

    def tensor(self, device: str | torch.device = "cpu") -> Tensor:
        """The colour as `(C, H, W)` float32, where white is 1."""
        planes = np.array(self.colour.transpose(2, 0, 1), np.float32, order="C")
        return torch.from_numpy(planes).div_(self.peak).to(device)

    def with_tensor(self, image: Tensor) -> "Picture":
        """The same kind of picture showing `image`. Alpha follows a change of size."""
        alpha = self.alpha
        if alpha is not None and alpha.shape[:2] != image.shape[1:]:
            plane = torch.from_numpy(alpha[None, None, :, :, 0].astype(np.float32))
            alpha = self._stored(
                torch.nn.functional.interpolate(plane, image.shape[1:], mode="bilinear")[0]
            )
        return replace(self, colour=self._stored(image * self.peak), alpha=alpha)

    def _stored(self, planes: Tensor) -> np.ndarray:
        values, dtype = planes.cpu().numpy().transpose(1, 2, 0), self.colour.dtype
        if dtype.kind == "f":
            return values.astype(dtype)
        # The largest float32 that a wide integer type still holds.
        high = min(np.iinfo(dtype).max, float(np.nextafter(np.float32(np.iinfo(dtype).max + 1), 0)))
        return values.round().clip(np.iinfo(dtype).min, high).astype(dtype)
