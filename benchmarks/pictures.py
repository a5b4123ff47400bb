"""Made-up pictures full of fine detail, as `(C, H, W)` in 0-1. Nothing was fitted on them."""

from pathlib import Path

import matplotlib
import numpy as np
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

_SIDE = 256
_SENTENCE = "Pack my box with five dozen liquor jugs, i.e. 60: it is 3.5 in. high. " * 3


def _tensor(image: Image.Image) -> Tensor:
    return torch.tensor(np.atleast_3d(image)).permute(2, 0, 1) / 255


def _font(name: str, size: int) -> ImageFont.FreeTypeFont:
    return ImageFont.truetype(Path(matplotlib.get_data_path(), "fonts/ttf", f"{name}.ttf"), size)


def text(font: str, size: int, paper: int = 230, ink: int = 25, smooth: bool = True) -> Tensor:
    page = Image.new("L", (_SIDE, _SIDE), paper)
    pen = ImageDraw.Draw(page)
    pen.fontmode = "L" if smooth else "1"
    for line, top in enumerate(range(0, _SIDE, size + 2)):
        pen.text((-7 * line, top), _SENTENCE, ink, _font(font, size))
    return _tensor(page)


def table() -> Tensor:
    page = Image.new("RGB", (_SIDE, _SIDE), "white")
    pen, random = ImageDraw.Draw(page), np.random.default_rng(0)
    for row, top in enumerate(range(0, _SIDE, 14)):
        for left in range(0, _SIDE, 43):
            pen.rectangle(
                (left, top, left + 43, top + 14), "#dde8f5" if row % 2 else "white", "grey"
            )
            pen.text(
                (left + 3, top + 1),
                f"{random.uniform(0, 999):.2f}",
                "black",
                _font("DejaVuSans", 10),
            )
    return _tensor(page)


def screenshot() -> Tensor:
    """Of a dark editor with coloured code."""
    page = Image.new("RGB", (_SIDE, _SIDE), "#1e1e24")
    pen, font = ImageDraw.Draw(page), _font("DejaVuSansMono", 10)
    pen.rectangle((0, 0, 24, _SIDE), "#30343c")
    for row, top in enumerate(range(0, _SIDE, 12)):
        pen.text((4, top), str(row + 1), "grey", font)
        colour = ("#9cdcfe", "#ce9178", "#dcdcaa", "#6a9955")[row % 4]
        pen.text((30 + 12 * (row % 3), top), _SENTENCE[3 * row :], colour, font)
    return _tensor(page)


def line_art() -> Tensor:
    """Contour lines over hatching."""
    figure = Figure(figsize=(_SIDE / 100,) * 2, dpi=100)
    axes = figure.add_axes((0, 0, 1, 1))
    rows, columns = np.indices((80, 80)) / 9
    heights = np.sin(rows + np.cos(columns)) + np.cos(0.7 * columns) * rows / 6
    axes.contourf(heights, 4, colors="none", hatches=["////", "....", "xxx", None, "\\\\\\"])
    axes.contour(heights, 22, colors="black", linewidths=0.6)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return _tensor(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("L"))


def scratches() -> Tensor:
    """Black lines of one to four pixels on white."""
    page = Image.new("L", (_SIDE, _SIDE), 255)
    pen, random = ImageDraw.Draw(page), np.random.default_rng(0)
    for number in range(16):
        pen.line(random.uniform(0, _SIDE, 4).tolist(), 0, 1 + number % 4)
    return _tensor(page)


def fabric(thread: int, colour: bool) -> Tensor:
    """A twill of threads that are `thread` pixels wide, each a little lighter or darker."""
    random = np.random.default_rng(thread)
    rows, columns = np.indices((_SIDE, _SIDE))
    shades = random.normal(1, 0.08, (2, _SIDE))
    warp = shades[0][columns // thread] * np.sin(np.pi * (columns % thread + 0.5) / thread)
    weft = shades[1][rows // thread] * np.sin(np.pi * (rows % thread + 0.5) / thread)
    is_warp = (rows // thread + columns // thread) % 4 < 2
    dyes = np.array([[0.2, 0.3, 0.6], [0.8, 0.75, 0.65]])[..., None, None]
    cloth = np.where(is_warp, dyes[0] * warp, dyes[1] * weft)
    cloth = cloth if colour else cloth.mean(0, keepdims=True)
    return torch.tensor(255 * cloth.clip(0, 1)).round().float() / 255


def made_up() -> dict[str, Tensor]:
    return {
        "text": text("DejaVuSans", 15),
        "small print": text("DejaVuSerif", 9, paper=255, ink=0),
        "bitmap text": text("DejaVuSans", 10, smooth=False),
        "faint text": text("DejaVuSerif", 12, paper=150, ink=110),
        "table": table(),
        "screenshot": screenshot(),
        "line art": line_art(),
        "fine fabric": fabric(3, colour=False),
        "coloured fabric": fabric(5, colour=True),
    }
