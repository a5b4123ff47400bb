"""A decoded image with all that its file must keep."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from types import EllipsisType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

# How AVIF, HEIC, JPEG XL and PNG name a colour space without a profile: by the codes of H.273.

UNSPECIFIED = 2
SRGB_PRIMARIES = 1
SRGB_CURVE = 13

_PRIMARIES = {SRGB_PRIMARIES: "BT.709", 9: "BT.2020", 11: "DCI-P3", 12: "Display P3"}
_CURVES = {1: "the BT.709 curve", 4: "gamma 2.2", 8: "linear values", 16: "PQ", 18: "HLG"}


class ColourTag(NamedTuple):
    """Of a space other than sRGB."""

    primaries: int
    curve: int

    def __str__(self) -> str:
        if self == UNNAMED:
            return "one that cannot be read"
        primaries = _PRIMARIES.get(self.primaries, f"primaries {self.primaries}")
        if self.curve == SRGB_CURVE:
            return primaries
        return f"{primaries} with {_CURVES.get(self.curve, f'curve {self.curve}')}"


LINEAR = ColourTag(SRGB_PRIMARIES, 8)
UNNAMED = ColourTag(UNSPECIFIED, UNSPECIFIED)  # a space that has no codes


def tag_of(primaries: int, curve: int) -> ColourTag | None:
    """None for sRGB, which viewers also take for whatever is unspecified."""
    tag = ColourTag(
        SRGB_PRIMARIES if primaries == UNSPECIFIED else primaries,
        SRGB_CURVE if curve == UNSPECIFIED else curve,
    )
    return None if tag == (SRGB_PRIMARIES, SRGB_CURVE) else tag


if TYPE_CHECKING:
    from nibabel import Nifti1Header


class FileError(ValueError):
    """A file cannot be used. The message is one line, and starts with the file's name."""

    def __init__(self, path: Path | str, problem: str) -> None:
        super().__init__(f"{path}: {' '.join(problem.split())}")


class ExrLayout(NamedTuple):
    channels: tuple[str, ...]  # the names of the colour's, and then the alpha's
    attributes: dict[str, object]


class NiftiLayout(NamedTuple):
    header: "Nifti1Header"
    slope: float  # a value is the stored one times this, plus the intercept
    intercept: float


@dataclass(frozen=True)
class Picture:
    colour: np.ndarray  # (H, W, C) or (frames, H, W, C), upright, in the file's own dtype
    alpha: np.ndarray | None = None  # the same with one channel
    peak: float = 1.0  # the value of white
    is_peak_its_own: bool = False  # whether that is only the span of these values
    no_data: float | None = None  # the value that stands where nothing was measured
    profile: bytes | None = None
    colour_tag: ColourTag | None = None  # a profile overrides it
    exif: bytes | None = None  # without its orientation
    xmp: bytes | None = None
    dpi: tuple[float, float] | None = None
    premultiplied: bool = False
    durations: tuple[float, ...] = ()  # of an animation's frames, in milliseconds
    loop: int | None = None
    axes: tuple[tuple[str, int], ...] = ()  # of an array, a TIFF or a NIfTI file, as it was stored
    png_chunks: tuple[tuple[bytes, bytes], ...] = ()  # gamma, text and their kin
    tiff_tags: tuple[tuple[Any, ...], ...] = ()  # as tifffile's `extratags`
    tiff_options: dict[str, Any] = field(default_factory=dict)  # for tifffile's `imwrite`
    ome: tuple[dict[str, object], ...] = ()  # for each series of an OME-TIFF
    exr: ExrLayout | None = None
    nifti: NiftiLayout | None = None
    unkept: tuple[str, ...] = ()  # what the file holds that no output will
    notes: tuple[str, ...] = ()  # what a user should know about how it was read

    @property
    def is_stack(self) -> bool:
        return self.colour.ndim == 4

    @property
    def is_array(self) -> bool:
        """Whether it came from a `.npy` file, whose axes were guessed."""
        return bool(self.axes) and not (self.nifti or self.tiff_options)

    @property
    def size(self) -> tuple[int, ...]:
        """Frames, height and width."""
        return (1, *self.colour.shape[:-1])[-3:]

    def opaque(self) -> float:
        """The alpha that hides all: its type's largest, unless it shares the colour's range."""
        assert self.alpha is not None
        if self.alpha.dtype.kind == "f":
            return 1.0
        whole = float(np.iinfo(self.alpha.dtype).max)
        return self.peak if self.peak < whole and self.alpha.max() <= self.peak else whole

    def frames(self) -> list["Picture"]:
        if not self.is_stack:
            return [self]
        alphas = [None] * len(self.colour) if self.alpha is None else self.alpha
        return [replace(self, colour=c, alpha=a) for c, a in zip(self.colour, alphas, strict=True)]

    def tensor(self, device: str | torch.device = "cpu") -> Tensor:
        """`(C, H, W)` or `(frames, C, H, W)` in float32, where white is 1 and no-data is NaN."""
        missing = self.missing()
        colour = (
            self.colour if missing is None else np.where(missing, np.float32("nan"), self.colour)
        )
        return planes_of(colour, self.peak).to(device)

    def missing(self) -> np.ndarray | None:
        """Where the colour is no-data, or None if that is nowhere."""
        if self.no_data is None:
            return None
        found = np.isnan(self.colour) if np.isnan(self.no_data) else self.colour == self.no_data
        return found if found.any() else None

    def missing_only_at(self, missing: np.ndarray) -> "Picture":
        """With no-data there. A value that has become it by chance moves one step."""
        assert self.no_data is not None
        value = self.colour.dtype.type(self.no_data)
        towards = value.dtype.type(1 if value == 0 else 0)
        is_float = value.dtype.kind == "f"
        beside = np.nextafter(value, towards) if is_float else value - 1 if value > 0 else value + 1
        colour = np.where(self.colour == value, value.dtype.type(beside), self.colour)
        return replace(self, colour=np.where(missing, value, colour))

    def part(self, index: slice | tuple[slice | EllipsisType, ...]) -> "Picture":
        """Some of its frames or pixels."""
        alpha = None if self.alpha is None else self.alpha[index]
        return replace(self, colour=self.colour[index], alpha=alpha)

    def is_transparent(self) -> bool:
        return self.alpha is not None and bool(self.alpha.min() < self.opaque())

    def with_tensor(self, image: Tensor) -> "Picture":
        """The same kind of still picture showing `image`. Alpha follows a change of size."""
        alpha = self.alpha
        if alpha is not None and alpha.shape[:2] != image.shape[1:]:
            plane = planes_of(alpha, 1)[None]
            alpha = self._stored(
                torch.nn.functional.interpolate(plane, image.shape[1:], mode="bilinear")[0]
            )
        return replace(self, colour=self._stored(image * self.peak), alpha=alpha)

    def with_frames(self, frames: list["Picture"]) -> "Picture":
        if not self.is_stack:
            return frames[0]
        alphas = [frame.alpha for frame in frames if frame.alpha is not None]
        colour = np.stack([frame.colour for frame in frames])
        return replace(self, colour=colour, alpha=np.stack(alphas) if alphas else None)

    def _stored(self, planes: Tensor) -> np.ndarray:
        values = planes.cpu().numpy().transpose(1, 2, 0)
        dtype = self.colour.dtype
        if dtype.kind == "f":
            largest = np.finfo(dtype).max  # a sharpened highlight may pass that of 16-bit floats
            return (values.clip(-largest, largest) if dtype.itemsize < 4 else values).astype(dtype)
        # The largest float32 that a wide integer type still holds.
        high = min(np.iinfo(dtype).max, float(np.nextafter(np.float32(np.iinfo(dtype).max + 1), 0)))
        return values.round().clip(np.iinfo(dtype).min, high).astype(dtype)


def planes_of(pixels: np.ndarray, peak: float) -> Tensor:
    """`(..., H, W, C)` pixels as `(..., C, H, W)` float32, divided by `peak`."""
    return torch.from_numpy(np.array(np.moveaxis(pixels, -1, -3), np.float32, order="C")).div_(peak)
