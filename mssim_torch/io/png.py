"""The PNG chunks that codecs neither return nor write."""

import struct
import zlib
from collections.abc import Iterator
from typing import Any

from mssim_torch.io.picture import Picture

COLOUR_CHUNKS, TEXT_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"cICP"), (b"tEXt", b"zTXt", b"iTXt")
_XMP = b"XML:com.adobe.xmp\0\0\0\0\0"  # not compressed, in no language
_AFTER_HEADER = 33


def _chunks(file: bytes) -> Iterator[tuple[bytes, bytes]]:
    at = _AFTER_HEADER
    while at + 8 <= len(file) and (name := file[at + 4 : at + 8]) != b"IEND":
        length = int.from_bytes(file[at : at + 4], "big")
        if name != b"IDAT":
            yield name, file[at + 8 : at + 8 + length]
        at += length + 12


def metadata(file: bytes) -> dict[str, Any]:
    """The fields of a `Picture`, from before and after the pixels."""
    found: dict[str, Any] = {"png_chunks": ()}
    for name, body in _chunks(file):
        if name == b"eXIf":
            found["exif"] = body
        elif name == b"iTXt" and body.startswith(_XMP):
            found["xmp"] = body.removeprefix(_XMP)
        # ImageMagick's copy of the EXIF would hold the old orientation.
        elif name in COLOUR_CHUNKS + TEXT_CHUNKS and not body.startswith(b"Raw profile type exif"):
            found["png_chunks"] += ((name, body),)
    return found


def with_metadata(file: bytes, picture: Picture) -> bytes:
    chunks = list(picture.png_chunks)
    if picture.profile:
        chunks.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(picture.profile)))
    if picture.exif:
        chunks.append((b"eXIf", picture.exif.removeprefix(b"Exif\0\0")))
    if picture.xmp:
        chunks.append((b"iTXt", _XMP + picture.xmp))
    if picture.dpi:
        chunks.append((b"pHYs", struct.pack(">IIB", *[round(d / 0.0254) for d in picture.dpi], 1)))
    encoded = [
        struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body))
        for name, body in chunks
    ]
    return b"".join([file[:_AFTER_HEADER], *encoded, file[_AFTER_HEADER:]])
