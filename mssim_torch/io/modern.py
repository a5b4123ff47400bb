"""JPEG XL and HEIC, which Pillow does not open."""

from pathlib import Path

import numpy as np

from mssim_torch._extras import needs_extra
from mssim_torch.io import decoding, pillow
from mssim_torch.io.picture import Picture

with needs_extra("cli"):
    import imagecodecs

JPEG_XL_MARKS = (b"\xff\x0a", b"\0\0\0\x0cJXL ")
_HEIC_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx")


def is_heic(start: bytes) -> bool:
    brands = start[8 : int.from_bytes(start[:4], "big")]
    return start[4:8] == b"ftyp" and any(brand in brands for brand in _HEIC_BRANDS)


def decode_jpeg_xl(path: Path) -> Picture:
    """Its codec turns it upright, and gives neither metadata nor the size before the pixels."""
    file = path.read_bytes()
    pixels = imagecodecs.jpegxl_decode(file)
    has_channels = pixels.ndim > 2 and pixels.shape[-1] <= decoding.MOST_CHANNELS
    pixels = pixels if has_channels else pixels[..., None]
    decoding.check_extent(*pixels.shape[-3:-1])
    boxes = {b"Exif": "EXIF", b"xml ": "XMP", b"jhgm": "gain map"} if file[0] == 0 else {}
    unkept = tuple(name for box, name in boxes.items() if box in file)
    return decoding.picture_of(pixels, pixels.shape[-1] in (2, 4), unkept=unkept)


def decode_heic(path: Path) -> Picture:
    """The primary image, which its codec turns upright."""
    try:
        with needs_extra("heic"):
            import pillow_heif
    except ModuleNotFoundError as error:
        raise decoding.RefusedError(f"is HEIC, and {error}") from None
    file = pillow_heif.open_heif(path, convert_hdr_to_8bit=False)
    decoding.check_extent(*file.size[::-1])
    pixels = np.atleast_3d(np.array(file))
    info = file.info
    beside = {"gain map or mattes": info.get("aux"), "depth map": info.get("depth_images")}
    beside["further images"] = len(file) > 1
    return decoding.picture_of(
        pixels,
        file.has_alpha,
        peak=float(np.iinfo(pixels.dtype).max),
        premultiplied=file.premultiplied_alpha,
        profile=info.get("icc_profile"),
        exif=pillow.without_orientation(file.info)[0],
        xmp=info.get("xmp"),
        unkept=tuple(name for name, present in beside.items() if present),
    )
