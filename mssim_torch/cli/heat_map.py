"""The picture of `mssim compare --map`."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw

from mssim_torch.io.picture import Picture
from mssim_torch.io.write import write

_NARROWEST_SCALE = 128


class HeatMap(NamedTuple):
    path: Path
    colour_scale: bool
    overwrite: bool

    def write(self, values: np.ndarray) -> None:
        """`(frames, H, W)`: a pixel for each window, from dark purple at 0 to yellow at 1."""
        if self.path.suffix.lower() == ".npy":
            pixels = values[..., None]
        else:
            pixels = np.stack([self._coloured(frame) for frame in values])
        write(self.path, Picture(pixels if len(pixels) > 1 else pixels[0]), self.overwrite)

    def _coloured(self, values: np.ndarray) -> np.ndarray:
        from matplotlib import colormaps

        table = colormaps["viridis"](np.arange(256), bytes=True)[:, :3]
        pixels = table[np.stack([(256 * row).clip(0, 255).astype(np.uint8) for row in values])]
        return _above_scale(pixels, table) if self.colour_scale else pixels


def _above_scale(pixels: np.ndarray, table: np.ndarray) -> np.ndarray:
    """The map keeps its place in the top left corner."""
    height = len(pixels)
    width = max(pixels.shape[1], _NARROWEST_SCALE)
    unit = max(width // 48, 10)
    page = Image.new("RGB", (width, height + 3 * unit), "white")
    page.paste(Image.fromarray(pixels))
    bar = Image.fromarray(table[None]).resize((width, unit), Image.Resampling.NEAREST)
    page.paste(bar, (0, height + unit // 2))
    for label, across, anchor in (
        ("0", 0, "la"),
        ("SSIM 0.5", width / 2, "ma"),
        ("1", width, "ra"),
    ):
        place = across, height + 1.6 * unit
        ImageDraw.Draw(page).text(place, label, "black", anchor=anchor, font_size=unit)
    return np.asarray(page)
