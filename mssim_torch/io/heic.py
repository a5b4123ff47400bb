"""HEIC, which Pillow does not open."""

from pathlib import Path

import numpy as np

from mssim_torch.io import decoding, pillow
from mssim_torch.io.picture import Picture, tag_of

_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx")


def is_heic(start: bytes) -> bool:
    brands = start[8 : int.from_bytes(start[:4], "big")]
    return start[4:8] == b"ftyp" and any(brand in brands for brand in _BRANDS)


def decode(path: Path) -> Picture:
    """The primary image, which its codec turns upright."""
    with decoding.importing("heic"):
        import pillow_heif
    file = pillow_heif.open_heif(path, convert_hdr_to_8bit=False)
    decoding.check_extent(*file.size[::-1])
    pixels = np.atleast_3d(np.array(file))
    info = file.info
    beside = {"gain map or mattes": info.get("aux"), "depth map": info.get("depth_images")}
    beside["further images"] = len(file) > 1
    codes = info.get("nclx_profile")
    return decoding.picture_of(
        pixels,
        file.has_alpha,
        peak=float(np.iinfo(pixels.dtype).max),
        premultiplied=file.premultiplied_alpha,
        profile=info.get("icc_profile"),
        colour_tag=codes and tag_of(codes["color_primaries"], codes["transfer_characteristics"]),
        exif=pillow.without_orientation(file.info)[0],
        xmp=info.get("xmp"),
        unkept=tuple(name for name, present in beside.items() if present),
    )
