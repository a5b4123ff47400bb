"""The PNG chunks that codecs neither return nor write."""

import struct
import zlib
from collections.abc import Iterator
from typing import Any

from mssim_torch.io.picture import UNNAMED, ColourTag, Picture, tag_of

COLOUR_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"cICP")
TEXT_CHUNKS = (b"tEXt", b"zTXt", b"iTXt")
_XMP = b"XML:com.adobe.xmp\0\0\0\0\0"  # not compressed, in no language
_OLD_EXIF = "Raw profile type exif"  # ImageMagick's, in hexadecimal
_RGB_IN_FULL_RANGE = 0, 1
_AFTER_HEADER = 33  # bytes: the signature and the IHDR chunk
_LONGEST_TEXT = 2**24


def _chunks(file: bytes) -> Iterator[tuple[bytes, bytes]]:
    at = _AFTER_HEADER
    while at + 8 <= len(file) and (name := file[at + 4 : at + 8]) != b"IEND":
        length = int.from_bytes(file[at : at + 4], "big")
        if name != b"IDAT":
            yield name, file[at + 8 : at + 8 + length]
        at += length + 12


def metadata(file: bytes) -> tuple[tuple[tuple[bytes, bytes], ...], dict[str, Any]]:
    """The chunks to copy, and what belongs in Pillow's `info`, which stops at the pixels."""
    copied = []
    info = dict[str, Any]()
    for name, body in _chunks(file):
        if name == b"eXIf":
            info["exif"] = body
        elif name == b"iTXt" and body.startswith(_XMP):
            info["xmp"] = body.removeprefix(_XMP)
        elif name in (b"tEXt", b"zTXt") and body.startswith(_OLD_EXIF.encode()):
            text = body[len(_OLD_EXIF) + 1 :]
            if name == b"zTXt":
                text = zlib.decompressobj().decompress(text[1:], _LONGEST_TEXT)
            info[_OLD_EXIF] = text.decode("latin-1")
        elif name in COLOUR_CHUNKS + TEXT_CHUNKS:
            copied.append((name, body))
    return tuple(copied), info


def colour_tag(chunks: tuple[tuple[bytes, bytes], ...]) -> ColourTag | None:
    return next((tag_of(*body[:2]) for name, body in chunks if name == b"cICP"), None)


def with_metadata(file: bytes, picture: Picture) -> bytes:
    """An encoded PNG with the picture's chunks, profile, EXIF, XMP and resolution added."""
    chunks = list(picture.png_chunks)
    if picture.profile:
        chunks.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(picture.profile)))
    elif (tag := picture.colour_tag) and tag != UNNAMED and not colour_tag(picture.png_chunks):
        chunks.append((b"cICP", bytes([*tag, *_RGB_IN_FULL_RANGE])))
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
