"""TIFF: the full-size image or stack among its pages, and the tags that say what it shows."""

import io
import math
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from mssim_torch._extras import needs_extra
from mssim_torch.io import decoding, pillow
from mssim_torch.io.decoding import RefusedError
from mssim_torch.io.picture import Picture

with needs_extra("cli"):
    import tifffile

MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_PLACING_TAGS = (33550, 33922, 34264, 50844)  # GeoTIFF's, which tie pixels to the ground
_NO_DATA = 42113  # GDAL's
GEO_TAGS = (*_PLACING_TAGS, 34735, 34736, 34737, 42112, _NO_DATA)
_TEXT_TAGS = (269, 271, 272, 285, 306, 315, 33432)
_UNKEPT_TAGS = {34665: "EXIF", 34853: "GPS position", 33723: "IPTC", 34377: "Photoshop's data"}
_DESCRIPTION = 270
_XMP = 700
_UNCOMPRESSED = 1
_JPEG = 7
_FAX = (2, 3, 4)  # compressions that imagecodecs has only in releases for Python 3.11 and later
_IMAGEJ_LAYOUT = ("ImageJ", "images", "channels", "slices", "frames", "hyperstack")
_SERIES = "R"  # the axis along which an OME-TIFF's series are stacked

Axes = tuple[tuple[str, int], ...]


def decode(path: Path) -> Picture:
    """Read the largest page and all pages like it, with their tags."""
    with tifffile.TiffFile(path) as file:
        pages = [page.aspage() for page in file.pages]
        _check_whole(file, pages)
        pages += [sub.aspage() for page in pages for sub in page.pages or ()]
        images = [page for page in pages if not page.is_mask] or pages
        main = max(images, key=lambda page: page.imagelength * page.imagewidth)
        alike = [page for page in images if _kind(page) == _kind(main)]
        kept = _metadata(file, main)
        if others := sum(not page.is_reduced for page in images if _kind(page) != _kind(main)):
            kept["notes"] = (f"{others} of its pages are of another size or kind, and left out",)
        is_plain = _colour_model(main) in ("MINISBLACK", "MINISWHITE", "RGB", "PALETTE")
        if not is_plain or (main.compression in _FAX and not main.is_subifd):
            return _by_pillow(path, alike, kept)
        if main.compression not in tifffile.TIFF.DECOMPRESSORS:
            name = getattr(main.compression, "name", main.compression)
            raise RefusedError(
                f"is compressed by {name}, which the installed imagecodecs cannot decode: "
                "upgrade that, or save it with another compression"
            )
        array, axes = _ome_series(file, alike, kept) if file.is_ome else _stored(file, alike)
        pixels, has_alpha = _shown(decoding.as_frames(array, axes), main)
        masks = [page for page in pages if page.is_mask and page.shape == pixels.shape[1:3]]
        if masks and main not in masks and len(pixels) == 1 and not has_alpha:
            pixels = _with_mask(pixels, masks[0].asarray())
            has_alpha = True
        if main.bitspersample not in (8, 16) and pixels.dtype in (np.uint8, np.uint16):
            kept["peak"] = float(np.iinfo(pixels.dtype).max)
        if _colour_model(main) in ("MINISBLACK", "RGB"):  # whose values are as they were stored
            kept["no_data"] = _no_data(main, pixels.dtype)
        if pixels.size == array.size:
            kept["axes"] = axes
        else:
            kept |= {"tiff_options": {}, "ome": ()}
        return decoding.picture_of(pixels, has_alpha, main.tags.valueof("Orientation"), **kept)


def _check_whole(file: tifffile.TiffFile, pages: list[tifffile.TiffPage]) -> None:
    """Where pages or tags lie beyond the file's end, tifffile only logs it and goes on."""
    handle = file.filehandle

    def number(at: int, size: int) -> int:
        handle.seek(at)
        return int(np.frombuffer(handle.read(size), f"{file.byteorder}u{size}").item())

    def tags_of(page: tifffile.TiffPage) -> range:
        """Where each begins. After the last comes the link to the next page."""
        first = page.offset + file.tiff.tagnosize
        count = number(page.offset, file.tiff.tagnosize)
        return range(first, first + count * file.tiff.tagsize, file.tiff.tagsize)

    link = number(tags_of(pages[-1]).stop, file.tiff.offsetsize)
    if link and link not in [page.offset for page in pages]:
        raise ValueError(f"it ends after page {len(pages)}, and links to more")
    codes = [number(at, 2) for at in tags_of(pages[0])]
    if _DESCRIPTION in codes and _DESCRIPTION not in pages[0].tags:  # OME's comes last
        raise ValueError("it lacks its description")
    for page in pages:  # plain pixels are counted as they are read
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
        if page.compression != _UNCOMPRESSED and max(ends, default=0) > handle.size:
            raise ValueError(f"it ends within page {page.index + 1}")


def _kind(page: tifffile.TiffPage) -> tuple[Any, ...]:
    return page.shape, page.dtype, page.photometric


def _colour_model(page: tifffile.TiffPage) -> str:
    """That of the decoded pixels."""
    name = getattr(page.photometric, "name", str(page.photometric))
    is_converted = name == "YCBCR" and page.compression == _JPEG and page.planarconfig == 1
    return "RGB" if is_converted else "MINISBLACK" if name == "MASK" else name


def _stored(file: tifffile.TiffFile, pages: list[tifffile.TiffPage]) -> tuple[np.ndarray, Axes]:
    """By the series that describes them, if one does: ImageJ may give many slices one page."""
    main = pages[0]
    series = next((each for each in file.series if each.keyframe.offset == main.offset), None)
    if series is None or series.size < len(pages) * main.size or not {"Y", "X"} <= set(series.axes):
        series = None
        axes = (("I", len(pages)), *zip(main.axes, main.shape, strict=True))
    else:
        axes = tuple(zip(series.axes, series.shape, strict=True))
    decoding.check_axes(axes)
    promised = (file.imagej_metadata or {}).get("images", 1)
    if math.prod(n for _, n in axes) < promised * main.size:
        raise ValueError(f"it lacks some of its {promised} slices")
    if series is not None:
        return series.asarray(), axes
    if len(pages) == 1:
        return main.asarray(), axes[1:]
    return np.stack([page.asarray() for page in pages]), axes


def _ome_series(
    file: tifffile.TiffFile, pages: list[tifffile.TiffPage], kept: dict[str, Any]
) -> tuple[np.ndarray, Axes]:
    """The largest and all like it, with their axes. Adds their descriptions to `kept`."""
    fitting = [each for each in file.series if _kind(each.keyframe) == _kind(pages[0])]
    if not fitting or any(each.kind != "ome" for each in fitting):  # its XML is damaged
        return _stored(file, pages)
    first = max(fitting, key=lambda each: each.size)
    alike = [each for each in fitting if (each.axes, each.shape) == (first.axes, first.shape)]
    if others := len(file.series) - len(alike):
        kept["notes"] = (f"{others} of its series are of another shape or kind, and left out",)
        kept["unkept"] = (*kept["unkept"], "further series")
    axes = ((_SERIES, len(alike)), *zip(first.axes, first.shape, strict=True))
    decoding.check_axes(axes)
    if any(page is None for each in alike for page in each.pages):  # they would be black
        raise ValueError("it lacks slices that it describes, here or in other files")
    described = _ome_descriptions(file.ome_metadata or "")
    is_each_described = len(described) == len(file.series)
    if set(first.axes) <= set("TZCYXS"):
        kept["ome"] = tuple(
            described[file.series.index(each)] if is_each_described else {} for each in alike
        )
    if len(alike) == 1:
        return first.asarray(), axes[1:]
    return np.stack([each.asarray() for each in alike]), axes


def _shown(pixels: np.ndarray, page: tifffile.TiffPage) -> tuple[np.ndarray, bool]:
    """As grey or RGB and further bands, and whether a declared alpha comes last."""
    model = _colour_model(page)
    bits = page.bitspersample
    alphas = [i - len(page.extrasamples) for i, kind in enumerate(page.extrasamples) if kind]
    if alphas and alphas[0] != -1:
        pixels = np.concatenate([np.delete(pixels, alphas[0], -1), pixels[..., alphas[:1]]], -1)
    if model == "PALETTE" and not page.parent.is_imagej:  # whose palettes only tint measurements
        table = np.asarray(page.colormap).T
        table = (table >> 8 if table.max() > 255 else table).astype(np.uint8)
        colours = table[pixels[..., 0].astype(np.uint16)]
        return np.concatenate([colours, pixels[..., 1:].astype(np.uint8)], -1), bool(alphas)
    if pixels.dtype.kind == "u" and isinstance(bits, int) and bits < 16:
        pixels = decoding.stretched(pixels, 2**bits - 1)
    if model == "MINISWHITE":
        pixels[..., 0] = 1 - pixels[..., 0] if pixels.dtype.kind == "f" else ~pixels[..., 0]
    return pixels, bool(alphas)


def _no_data(page: tifffile.TiffPage, dtype: np.dtype) -> float | None:
    """As the pixels hold it, or None if they cannot."""
    try:
        value = float(page.tags.valueof(_NO_DATA, "").replace(",", "."))
    except ValueError:
        return None
    if dtype.kind == "f":  # the lowest float is often written with too few digits to be one
        largest = float(np.finfo(dtype).max)
        is_extreme = math.isclose(abs(value), largest, rel_tol=1e-5)
        return float(dtype.type(math.copysign(largest, value) if is_extreme else value))
    fits = dtype.kind in "iu" and np.iinfo(dtype).min <= value <= np.iinfo(dtype).max
    return value if fits and value.is_integer() else None


def _with_mask(pixels: np.ndarray, mask: np.ndarray) -> np.ndarray:
    opaque = np.iinfo(pixels.dtype).max if pixels.dtype.kind in "iu" else 1
    alpha = (mask[None, ..., None] > 0) * pixels.dtype.type(opaque)
    return np.concatenate([pixels, alpha], -1)


def _by_pillow(path: Path, pages: list[tifffile.TiffPage], kept: dict[str, Any]) -> Picture:
    """Faxes, CMYK, Lab and YCbCr, which it converts and turns upright."""
    main = pages[0]
    model = _colour_model(pages[0])
    is_converted = model in ("SEPARATED", "CIELAB", "YCBCR") and main.bitspersample == 8
    if not (is_converted or main.compression in _FAX) or main.is_subifd:
        raise RefusedError(
            f"holds {main.bitspersample}-bit {model} pixels, which cannot be read: "
            "export it as grey or RGB"
        )
    decoding.check_extent(main.imagelength, main.imagewidth, 3 * len(pages))
    with pillow.opened(path) as image:
        pixels = pillow.frames_of(image, [page.index for page in pages])[0]
        kept |= {"profile": pillow.profile_of(image), "tiff_options": {}}
    return decoding.picture_of(pixels, pixels.shape[-1] == 4, **kept)


def _metadata(file: tifffile.TiffFile, page: tifffile.TiffPage) -> dict[str, Any]:
    """The fields of a `Picture`."""
    tags = [tag for tag in page.tags if tag.code in GEO_TAGS + _TEXT_TAGS]
    unkept = [name for code, name in _UNKEPT_TAGS.items() if code in page.tags]
    options: dict[str, Any] = {
        "photometric": "rgb" if _colour_model(page) == "RGB" else "minisblack"
    }
    if "XResolution" in page.tags and all(0 < each < 2**32 for each in page.get_resolution()):
        options |= {"resolution": page.get_resolution(), "resolutionunit": page.resolutionunit}
    if file.is_imagej:
        own = {k: v for k, v in (file.imagej_metadata or {}).items() if k not in _IMAGEJ_LAYOUT}
        options |= {"imagej": True, "metadata": own}
        unkept += ["palette"] * (_colour_model(page) == "PALETTE")
    elif file.is_ome:
        unkept.append("OME metadata beyond names and pixel sizes")
    elif page.description and not file.is_shaped:
        options["description"] = page.description.encode()
    has_dpi = page.resolutionunit in (2, 3)
    return {
        "profile": page.iccprofile,
        "xmp": page.tags.valueof(_XMP),
        "dpi": decoding.plausible_dpi(page.get_resolution("inch")) if has_dpi else None,
        "premultiplied": 1 in page.extrasamples,
        "tiff_tags": tuple(map(_writable, tags)),
        "tiff_options": options,
        "unkept": tuple(unkept),
    }


def _writable(tag: tifffile.TiffTag) -> tuple[Any, ...]:
    value = tag.value.encode() if isinstance(tag.value, str) else tag.value
    return tag.code, tag.dtype, tag.count, value, True


def enlarged(picture: Picture, scale: int) -> Picture:
    """With the tags that are right for pixels `scale` times as fine."""
    options = dict(picture.tiff_options)
    if "resolution" in options:
        options["resolution"] = tuple(scale * each for each in options["resolution"])
    if any(tag[0] in _PLACING_TAGS for tag in picture.tiff_tags):
        rest = tuple(tag for tag in picture.tiff_tags if tag[0] not in set(GEO_TAGS) - {_NO_DATA})
        picture = replace(picture, tiff_tags=rest, unkept=(*picture.unkept, "GeoTIFF tags"))
    series = tuple(_enlarged_series(each, scale) for each in picture.ome)
    return replace(picture, tiff_options=options, ome=series)


def encode(pixels: np.ndarray, picture: Picture) -> bytes:
    """A TIFF file with the picture's tags and, if it came from a TIFF, its axes."""
    options = dict(picture.tiff_options)
    file = io.BytesIO()
    # Only another TIFF's axes are in an order that the format allows.
    axes = picture.axes if options else ()
    axes = axes or decoding.plain_axes(pixels)
    names = "".join(name for name, _ in axes)
    bands = picture.colour.shape[-1]
    is_rgb = "S" in names and options.get("photometric", "rgb" if bands == 3 else "") == "rgb"
    options["photometric"] = "rgb" if is_rgb else "minisblack"
    if "S" in names:
        alpha = [] if picture.alpha is None else [1 if picture.premultiplied else 2]
        options["extrasamples"] = [0] * (bands - (3 if is_rgb else 1)) + alpha or None
        options["planarconfig"] = "contig" if names.endswith("S") else "separate"
    if options.get("imagej"):
        options["metadata"] = {**options["metadata"], "axes": names}
    else:
        options = {"compression": "zlib", "resolution": picture.dpi, **options}
        options["metadata"] = None if names.replace("S", "") in ("YX", "IYX") else {"axes": names}
    xmp = [(_XMP, 1, len(picture.xmp), picture.xmp, True)] if picture.xmp else []
    options |= {"iccprofile": picture.profile, "extratags": [*picture.tiff_tags, *xmp]}
    stored = decoding.as_stored(pixels, axes)
    if not picture.ome:
        tifffile.imwrite(file, stored, **options)
        return file.getvalue()
    with tifffile.TiffWriter(file, bigtiff=stored.nbytes > 2**31, ome=True) as writer:
        arrays = stored if names.startswith(_SERIES) else [stored]
        for array, description in zip(arrays, picture.ome, strict=True):
            options["metadata"] = {**description, "axes": names.removeprefix(_SERIES)}
            writer.write(array, **options)
    return file.getvalue()


# The part of OME-TIFF's metadata that stays true of a restored image.

_IN_PLANE = ("PhysicalSizeX", "PhysicalSizeY")
_MEASURES = (*_IN_PLANE, "PhysicalSizeZ", "TimeIncrement")

Description = dict[str, object]  # of one series, as tifffile writes it


def _ome_descriptions(xml: str) -> list[Description]:
    """For each series: its name, its channels' names, and the size of its pixels."""
    found = []
    for image in ElementTree.fromstring(xml).iterfind("{*}Image"):
        pixels = image.find("{*}Pixels")
        if pixels is None:
            continue
        kept = (*_MEASURES, *(f"{measure}Unit" for measure in _MEASURES))
        description: Description = {key: pixels.get(key) for key in kept if key in pixels.attrib}
        if name := image.get("Name"):
            description["Name"] = name
        names = [channel.get("Name") for channel in pixels.iterfind("{*}Channel")]
        if names and all(names):
            description["Channel"] = {"Name": names}
        found.append(description)
    return found


def _enlarged_series(description: Description, scale: int) -> Description:
    finer = {key: float(str(description[key])) / scale for key in _IN_PLANE if key in description}
    return description | finer
