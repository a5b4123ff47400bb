"""OpenEXR: linear light in named channels, with premultiplied alpha."""

import contextlib
import io
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, cast

import numpy as np

from mssim_torch.io import decoding
from mssim_torch.io.decoding import RefusedError
from mssim_torch.io.picture import ExrLayout, Picture

if TYPE_CHECKING:
    from OpenEXR import Channel

MARK = b"\x76\x2f\x31\x01"
_RGB = ("R", "G", "B")
_ALPHA = "A"
# Attributes that say how a file is stored. Output is one part of losslessly packed scan lines.
_STORAGE = {"channels", "compression", "lineOrder", "tiles", "type", "chunkCount", "preview"}
_WINDOWS = ("dataWindow", "displayWindow")


def package() -> ModuleType:
    with decoding.importing("exr"):
        import OpenEXR
    return cast(ModuleType, OpenEXR)


def decode(path: Path) -> Picture:
    """The colour of the first part, within its data window."""
    exr = package()
    with path.open("rb") as stream:
        parts = exr.File(stream, header_only=True).parts
        for part in parts:  # the package reads them all
            _check(part.header, exr)
        decoding.check_extent(1, 1, sum(_values_in(part.header) for part in parts))
        stream.seek(0)
        with contextlib.redirect_stdout(io.StringIO()):  # its warnings would spoil a table
            decoded = exr.File(stream, separate_channels=True).parts
    if len(decoded) < len(parts):  # the package only warns, and drops them
        raise ValueError("some of its pixels cannot be decoded")
    first = decoded[0]
    names, alpha = _shown(sorted(first.channels))
    used = [*names, alpha] if alpha else names
    pixels = np.stack([first.channels[name].pixels for name in used], -1)
    others = sorted(set(first.channels) - set(used))
    left_out = {
        f"the channels {', '.join(others)}": others,
        f"{len(parts) - 1} further parts": len(parts) > 1,
    }
    unkept = tuple(what for what, is_there in left_out.items() if is_there)
    notes = [f"{' and '.join(unkept)} are left out"] if unkept else []
    if not np.array_equal(*(first.header[window] for window in _WINDOWS)):
        notes.append("its data window is read, which is not its display window")
    attributes = {name: value for name, value in first.header.items() if name not in _STORAGE}
    return decoding.picture_of(
        pixels,
        alpha is not None,
        premultiplied=True,
        exr=ExrLayout(tuple(used), attributes),
        unkept=unkept,
        notes=tuple(notes),
    )


def _check(header: Mapping[str, object], exr: ModuleType) -> None:
    if header["type"] not in (exr.scanlineimage, exr.tiledimage):
        raise RefusedError("is a deep OpenEXR image: flatten it first")
    if any(channel.xSampling * channel.ySampling > 1 for channel in _channels(header)):
        raise RefusedError("has subsampled channels, as for chroma: save it as RGB")
    decoding.check_extent(*_size(header))


def _channels(header: Mapping[str, object]) -> list["Channel"]:
    channels = header["channels"]
    assert isinstance(channels, list)
    return channels


def _size(header: Mapping[str, object]) -> tuple[int, int]:
    first, last = np.array(header["dataWindow"], np.int64)
    width, height = (last - first + 1).tolist()
    return height, width


def _values_in(header: Mapping[str, object]) -> int:
    height, width = _size(header)
    return height * width * len(_channels(header))


def _shown(names: list[str]) -> tuple[list[str], str | None]:
    """The picture's channels, and its alpha. A layer's names begin with its own and a dot."""
    layers = [name[:-1] for name in names if name == "R" or name.endswith(".R")]
    layers = [layer for layer in layers if all(layer + each in names for each in _RGB)]
    # The unnamed layer is the picture. Blender calls it Combined, beside its other passes.
    combined = [layer for layer in layers if layer.endswith("Combined.")]
    main = [""] if "" in layers else combined or layers
    if len(main) == 1:
        alpha = main[0] + _ALPHA
        return [main[0] + each for each in _RGB], alpha if alpha in names else None
    if layers:
        listed = ", ".join(layer[:-1] for layer in layers)
        raise RefusedError(f"has the layers {listed}, and none is the main one: save one alone")
    if _ALPHA in names and len(names) > 1:
        bands = ["Y"] if "Y" in names else [name for name in names if name != _ALPHA]
        return bands, _ALPHA
    return names, None


def enlarged(layout: ExrLayout, scale: int) -> ExrLayout:
    attributes = dict(layout.attributes)
    for window in _WINDOWS:
        first, last = np.array(attributes[window], np.int32)
        attributes[window] = scale * first, scale * (last + 1) - 1
    return layout._replace(attributes=attributes)


def encode(planes: np.ndarray, picture: Picture) -> bytes:
    """For `(H, W, C)` floats that are premultiplied."""
    exr = package()
    plain = [*(_RGB if picture.colour.shape[-1] == 3 else "Y"), _ALPHA][: planes.shape[-1]]
    names, attributes = picture.exr or (plain, {})
    channels = {name: np.ascontiguousarray(planes[..., i]) for i, name in enumerate(names)}
    header = {**attributes, "compression": exr.ZIP_COMPRESSION, "type": exr.scanlineimage}
    stream = io.BytesIO()
    exr.File(header, channels).write(stream)
    return stream.getvalue()
