"""The files that hold video: how each begins, and how long it says it is."""

import os
from collections.abc import Callable
from pathlib import Path

SUFFIXES = (
    *(".mp4", ".m4v", ".mov", ".3gp", ".mkv", ".webm", ".avi", ".wmv", ".flv", ".ogv", ".mxf"),
    *(".mpg", ".mpeg", ".m2v", ".vob", ".ts", ".mts", ".m2ts", ".nut"),
    *(".y4m", ".ivf", ".h264", ".264", ".hevc", ".h265", ".265"),
)
# FFmpeg's names for them. Its other demuxers follow playlists to other files and hosts.
DEMUXERS = "mov,matroska,avi,asf,flv,ogg,mxf,mpeg,mpegvideo,mpegts,nut,yuv4mpegpipe,ivf,h264,hevc"

_MATROSKA = b"\x1a\x45\xdf\xa3"
_MARKS = (
    *(_MATROSKA, b"FLV\1", b"OggS", b"YUV4MPEG2", b"DKIF", b"nut/"),
    *(b"\0\0\1\xba", b"\0\0\1\xb3"),  # MPEG
    b"\x30\x26\xb2\x75",  # WMV
    b"\x06\x0e\x2b\x34",  # MXF
    b"\0\0\0\1",  # bare H.264 and HEVC
)
_FIRST_BOXES = (b"ftyp", b"moov", b"mdat", b"wide")  # of MP4 and QuickTime
_IMAGE_BRANDS = (b"avi", b"hei", b"hev", b"mif", b"msf", b"crx")
_LONGEST_HEADER = 16  # bytes, of a box, a chunk or an element


def is_video(start: bytes) -> bool:
    """For a file that begins so."""
    if start[4:8] in _FIRST_BOXES:
        return not (start[4:8] == b"ftyp" and start[8:].startswith(_IMAGE_BRANDS))
    return start.startswith(_MARKS) or _is_avi(start) or bool(_packet_size(start))


def _is_avi(start: bytes) -> bool:
    return start.startswith(b"RIFF") and start[8:12] == b"AVI "


def _packet_size(start: bytes) -> int:
    """Of an MPEG transport stream, or 0. A camcorder puts four bytes before each packet."""
    return next((size for size in (188, 192) if start[size - 188 :: size][:4] == b"GGGG"), 0)


def promised_size(path: Path, start: bytes) -> int:
    """The bytes that its outermost parts claim, or 0. FFmpeg takes most cuts for a proper end."""
    size = os.path.getsize(path)
    length_of: Callable[[bytes], int]
    if start[4:8] in _FIRST_BOXES:
        length_of = _box_length
    elif start.startswith(_MATROSKA):
        length_of = _element_length
    elif _is_avi(start):
        length_of = _chunk_length
    else:
        return size + -size % packet if (packet := _packet_size(start)) else 0
    end = 0
    with path.open("rb") as file:
        while end < size:
            file.seek(end)
            if not (length := length_of(file.read(_LONGEST_HEADER))):
                break
            end += length
    return end


# Each gives 0 for a part that runs to the file's end, and for bytes that are no such part.


def _box_length(header: bytes) -> int:
    if header[4:8] not in (*_FIRST_BOXES, b"moof", b"free", b"uuid", b"sidx", b"styp"):
        return 0
    length = int.from_bytes(header[:4], "big")
    return int.from_bytes(header[8:16], "big") if length == 1 else length


def _chunk_length(header: bytes) -> int:
    length = int.from_bytes(header[4:8], "little")
    return 8 + length if header.startswith(b"RIFF") and length != 2**32 - 1 else 0


def _element_length(header: bytes) -> int:
    """The place of the first set bit tells how many bytes the length has."""
    if header[:4] not in (_MATROSKA, b"\x18\x53\x80\x67") or len(header) < 5:
        return 0
    width = 9 - header[4].bit_length()
    unknown = 2 ** (7 * width) - 1
    length = int.from_bytes(header[4 : 4 + width], "big") & unknown
    return 0 if length == unknown else 4 + width + length
