"""The PNG chunks that say how to show the pixels, which codecs neither return nor write."""

import struct
import zlib

from mssim_torch.io.picture import Picture

_COLOUR_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"cICP")
_AFTER_HEADER = 33


def colour_chunks(file: bytes) -> dict[bytes, bytes]:
    found, at = {}, _AFTER_HEADER
    while at + 8 <= len(file) and (name := file[at + 4 : at + 8]) != b"IDAT":
        length = int.from_bytes(file[at : at + 4], "big")
        if name in _COLOUR_CHUNKS:
            found[name] = file[at + 8 : at + 8 + length]
        at += length + 12
    return found


def with_metadata(file: bytes, picture: Picture) -> bytes:
    chunks = dict(picture.png_chunks)
    if picture.profile:
        chunks[b"iCCP"] = b"ICC profile\0\0" + zlib.compress(picture.profile)
    if picture.exif:
        chunks[b"eXIf"] = picture.exif.removeprefix(b"Exif\0\0")
    if picture.dpi:
        chunks[b"pHYs"] = struct.pack(">IIB", *[round(d / 0.0254) for d in picture.dpi], 1)
    encoded = [
        struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body))
        for name, body in chunks.items()
    ]
    return b"".join([file[:_AFTER_HEADER], *encoded, file[_AFTER_HEADER:]])
