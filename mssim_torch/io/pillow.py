"""The formats that Pillow opens. Where it would cut them to 8 bits, imagecodecs decodes."""

import contextlib
import io
import re
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from mssim_torch._extras import needs_extra
from mssim_torch.io import avif, decoding, png
from mssim_torch.io.picture import Picture

with needs_extra("cli"):
    import imagecodecs
    from PIL import ExifTags, Image, ImageCms, ImageFile

# Those that a test shows to be read rightly. Of its others, Pillow would hand EPS to Ghostscript as
# a program, and IPTC may hold an EPS.
FORMATS = (
    *("AVIF", "BLP", "BMP", "DCX", "DDS", "FITS", "FTEX", "GIF", "ICNS", "ICO", "IM", "JPEG"),
    *("JPEG2000", "MSP", "PCX", "PIXAR", "PNG", "PPM", "PSD", "QOI", "SGI", "SUN", "TIFF", "WEBP"),
    *("XBM", "XPM", "XVTHUMB"),
    # These have a weak mark or none, and so are tried last.
    *("CUR", "DIB", "FLI", "GBR", "IMT", "MCIDAS", "PCD", "SPIDER", "TGA"),
)
FITS_REFUSAL = (
    "is FITS, but not one plain image of 8 bits: "
    "run np.save('image.npy', astropy.io.fits.getdata(path))"
)
_ANIMATED = ("AVIF", "FLI", "GIF", "PNG", "WEBP")
_PAGED = ("DCX", "IM", "SPIDER")  # other formats' frames are layers or previews
_HDR_TEXTURES = (94, 95, 96)  # DirectX's codes for BC6H
_BAND_PIXELS = 2**22


def suffixes() -> set[str]:
    return {suffix for suffix, name in Image.registered_extensions().items() if name in FORMATS}


@cache
def _formats() -> list[str]:
    """A build of Pillow may lack some."""
    Image.init()
    return [name for name in FORMATS if name in Image.OPEN]


@contextlib.contextmanager
def opened(path: Path) -> Iterator[ImageFile.ImageFile]:
    """From an open file: given a path, Pillow maps a turned TIFF with its sides swapped."""
    limit = Image.MAX_IMAGE_PIXELS
    Image.MAX_IMAGE_PIXELS = None  # `check_extent` has a limit of our own
    try:
        with path.open("rb") as file, Image.open(file, formats=_formats()) as image:
            yield image
    finally:
        Image.MAX_IMAGE_PIXELS = limit


def decode(path: Path) -> Picture:
    """Read all frames of a file, at their full depth and with their metadata."""
    with opened(path) as image:
        if image.format == "ICNS":
            image.load()  # only then is its mode known
        if image.format == "DDS":
            _check_texture(path)
        if image.format == "FITS":
            _check_fits(image, path)
        count = getattr(image, "n_frames", 1) if image.format in _ANIMATED + _PAGED else 1
        if image.format == "GIF" and (
            count > 1 or "loop" in image.info or image.info.get("duration")
        ):
            _check_gif(path.read_bytes())
        decoding.check_extent(image.height, image.width, count * (4 if count > 1 else 1))
        file = path.read_bytes() if image.format in ("PNG", "JPEG2000", "AVIF") else b""
        kept: dict[str, Any] = {}
        if image.format == "PNG":
            kept["png_chunks"], late = png.metadata(file)
            kept["colour_tag"] = png.colour_tag(kept["png_chunks"])
            image.info.update(late.items())
        exif, orientation = without_orientation(image.info)
        kept |= {"xmp": image.info.get("xmp"), "unkept": _unkept(image, file)}
        is_animated = count > 1 and image.format in _ANIMATED
        deep = None if count > 1 and image.format != "AVIF" else _at_full_depth(image, path, file)
        if deep is None or is_animated:
            first = int(image.info.get("default_image", False))  # which is not of the animation
            pixels, durations = frames_of(image, range(first, count))
            kept |= {"durations": durations, "loop": image.info.get("loop")} if is_animated else {}
        if deep is not None:
            pixels = (
                np.atleast_3d(deep[0]) if count == 1 else deep[0].reshape(*pixels.shape[:3], -1)
            )
            kept["peak"] = deep[1]
        if image.format == "AVIF":
            pixels = avif.cropped(pixels, file)
            kept["colour_tag"] = avif.colour_tag(file)
        if image.format == "SGI" and path.read_bytes()[3] == 2:
            kept["notes"] = ("only 8 of its 16 bits are read",)
        return decoding.picture_of(
            pixels,
            pixels.shape[-1] in (2, 4),
            orientation,
            exif=exif,
            profile=profile_of(image),
            dpi=decoding.plausible_dpi(image.info.get("dpi")),
            **kept,
        )


def _check_texture(path: Path) -> None:
    """Pillow would clip HDR to 8 bits, and give one face of a cube or one slice of a volume."""
    with path.open("rb") as file:
        header = file.read(148)

    def field(at: int) -> int:
        return int.from_bytes(header[at : at + 4], "little")

    has_faces_or_slices = field(112) != 0  # dwCaps2
    is_extended = header[84:88] == b"DX10"  # only then do the next two fields exist
    is_hdr = field(128) in _HDR_TEXTURES  # dxgiFormat
    has_layers = field(140) > 1  # arraySize
    if has_faces_or_slices or (is_extended and (is_hdr or has_layers)):
        raise decoding.RefusedError("is a DDS texture with HDR or several layers: convert it first")


def _check_fits(image: ImageFile.ImageFile, path: Path) -> None:
    """Pillow would not scale the values, and would give one plane of a cube."""
    with path.open("rb") as file:
        header = file.read(image.tile[0].offset)
    cards = re.findall(rb"(BSCALE|BZERO|NAXIS[3-9]) *= *([-+.\dE]+)", header)
    if image.mode != "L" or any(float(value) != (name != b"BZERO") for name, value in cards):
        raise decoding.RefusedError(FITS_REFUSAL)


def _check_gif(file: bytes) -> None:
    """Follow an animation's blocks to its end mark. Pillow takes the file's end for one."""

    def after_palette(flags_at: int, start: int) -> int:
        flags = file[flags_at]
        return start + (3 << (flags & 7) + 1 if flags & 0x80 else 0)

    try:
        at = after_palette(10, 13)
        while (mark := chr(file[at])) != ";":
            if mark not in ",!":  # neither a frame nor an extension; viewers step over it
                at += 1
                continue
            at = after_palette(at + 9, at + 10) + 1 if mark == "," else at + 2
            while length := file[at]:
                at += 1 + length
            at += 1
    except IndexError:
        raise ValueError("it lacks its end mark") from None


def _unkept(image: Image.Image, file: bytes) -> tuple[str, ...]:
    has_several = image.format in ("MPO", "PSD") and getattr(image, "n_frames", 1) > 1
    present = {
        "gain map or previews": image.format == "MPO" and has_several,
        "gain map": image.format == "AVIF" and b"tmap" in file[:4096],
        "layers": image.format == "PSD" and has_several,
        "IPTC": 0x0404 in image.info.get("photoshop", {}),
    }
    return tuple(name for name, is_there in present.items() if is_there)


def without_orientation(info: dict[Any, Any]) -> tuple[bytes | None, object]:
    """The EXIF data in an image's `info`, and the orientation taken out of it or of its XMP."""
    # A blank stands in, since a PNG would be decoded to look for more.
    blank = Image.new("1", (1, 1))
    rest = None
    orientation = 1
    blank.info = info
    with contextlib.suppress(Exception):  # damaged EXIF is no reason to refuse the pixels
        exif = blank.getexif()
        orientation = exif.pop(ExifTags.Base.Orientation, 1)
        rest = exif.tobytes() if exif else None
    return rest, orientation


def enlarged_exif(data: bytes, scale: int) -> bytes:
    """With the resolution of pixels `scale` times as fine."""
    exif = Image.Exif()
    exif.load(data)
    for tag in {ExifTags.Base.XResolution, ExifTags.Base.YResolution} & set(exif):
        exif[tag] *= scale
    return exif.tobytes()


def _at_full_depth(
    image: ImageFile.ImageFile, path: Path, file: bytes
) -> tuple[np.ndarray, float] | None:
    """The pixels and their white, or 0 for it if they may hold fewer bits than they say."""
    if image.format == "PNG":
        return imagecodecs.png_decode(file), 0.0
    if image.format == "PPM" and image.tile[0].codec_name == "ppm":
        tile = image.tile[0]
        assert isinstance(tile.args, tuple)
        white = tile.args[-1]
        shape = (image.height, image.width, len(image.mode))
        kind = ">u2" if white > 255 else "u1"
        count = int(np.prod(shape))
        pixels = np.fromfile(path, kind, count, offset=tile.offset).reshape(shape)
    elif image.format == "JPEG2000" and image.mode != "CMYK":
        depth = file[file.index(b"\xff\x4f\xff\x51") + 42]  # less 1, and above 127 if signed
        if depth < 8:
            return None
        white = 2 ** (depth + 1) - 1
        pixels = imagecodecs.jpeg2k_decode(file)
        if depth >= 16:
            return pixels, 0.0
    elif image.format == "AVIF" and (white := avif.white_of(file)) > 255:
        pixels = imagecodecs.avif_decode(file)
    else:
        return None
    return decoding.stretched(
        pixels, white
    ), 0.0 if white == 65535 else 65535.0 if white > 255 else 255.0


def frames_of(image: Image.Image, indices: Sequence[int]) -> tuple[np.ndarray, tuple[float, ...]]:
    """`(frames, H, W, C)` with alpha last, and how long each is shown."""
    frames = []
    durations = []
    for index in indices:
        if index or len(indices) > 1:
            image.seek(index)
        image.load()
        frames.append(_pixels(image))
        durations.append(image.info.get("duration", 0))
    if len(frames) == 1:
        return frames[0][None], tuple(durations)
    colours = max(3 if frame.shape[2] > 2 else 1 for frame in frames)
    has_alpha = any(frame.shape[2] % 2 == 0 for frame in frames)
    stack = np.full((len(frames), *frames[0].shape[:2], colours + has_alpha), 255, frames[0].dtype)
    for out, frame in zip(stack, frames, strict=True):  # a GIF changes its mode as it goes
        out[..., :colours] = frame[..., : 3 if frame.shape[2] > 2 else 1]
        if frame.shape[2] % 2 == 0:
            out[..., -1] = frame[..., -1]
    return stack, tuple(durations)


def _pixels(image: Image.Image) -> np.ndarray:
    """Converted in bands, since Pillow's own export makes two more copies."""
    if image.mode in ("CMYK", "LAB"):
        image = _to_srgb(image)
    mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
    mode = image.mode if image.mode[0] in "IF" else mode + "A" * image.has_transparency_data
    pixels = None
    step = _BAND_PIXELS // image.width + 1
    for top in range(0, image.height, step):
        band = image.crop((0, top, image.width, min(top + step, image.height)))
        values = np.atleast_3d(np.asarray(band if band.mode == mode else band.convert(mode)))
        if pixels is None:
            is_deep_pgm = image.format == "PPM" and mode == "I"
            pixels = np.empty(
                (image.height, *values.shape[1:]), "u2" if is_deep_pgm else values.dtype
            )
        pixels[top : top + step] = values
    assert pixels is not None
    return pixels


def profile_of(image: Image.Image) -> bytes | None:
    """That of the pixels which `frames_of` gives."""
    return None if image.mode in ("CMYK", "LAB") else image.info.get("icc_profile")


def _to_srgb(image: Image.Image) -> Image.Image:
    if profile := image.info.get("icc_profile"):
        with contextlib.suppress(ImageCms.PyCMSError):
            srgb = ImageCms.createProfile("sRGB")
            result = ImageCms.profileToProfile(image, io.BytesIO(profile), srgb, outputMode="RGB")
            assert result is not None  # as it would be after a conversion in place
            return result
    return image.convert("RGB")


def colour_name(picture: Picture) -> str:
    """A file that says nothing is taken as sRGB, as is each of the many profiles of that name."""
    profile = picture.profile
    if picture.colour_tag and not profile:
        return str(picture.colour_tag)
    try:
        name = ImageCms.getProfileDescription(io.BytesIO(profile)).strip() if profile else "sRGB"
    except ImageCms.PyCMSError:
        return "a damaged profile"
    return "sRGB" if "srgb" in name.lower() and "linear" not in name.lower() else name
