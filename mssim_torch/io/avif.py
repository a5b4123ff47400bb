"""What an AVIF file says about its image, and its codecs pass over: depth, crop and colour."""

import math
import struct
from fractions import Fraction

import numpy as np

from mssim_torch.io.decoding import Box, RefusedError, boxes_in
from mssim_torch.io.picture import ColourTag, tag_of

_TO_A_TRACKS_PROPERTIES = b"moov", b"trak", b"mdia", b"minf", b"stbl", b"stsd", b"av01"
# The bytes of a box's own fields, which come before the boxes within it.
_FIELDS = {b"meta": 4, b"stsd": 8, b"av01": 78}


def white_of(file: bytes) -> int:
    """The largest value of the image's 8, 10 or 12 bits."""
    own = [box.start for box in _properties(file) if box.name == b"av1C"]
    # An image that is a grid of tiles has no such box of its own.
    flags = file[(own[0] if own else file.index(b"av1C") + 4) + 2]
    return 255 if not flags & 0x40 else 4095 if flags & 0x20 else 1023


def cropped(pixels: np.ndarray, file: bytes) -> np.ndarray:
    """`(..., H, W, C)` cut to the *clean aperture*, which applies before any rotation."""
    box = next((box for box in _properties(file) if box.name == b"clap"), None)
    if box is None:
        return pixels
    numbers = struct.unpack_from(">4IiIiI", file, box.start)
    width, height, right, down = map(Fraction, numbers[::2], numbers[1::2])
    rows = _span(pixels.shape[-3], height, down)
    columns = _span(pixels.shape[-2], width, right)
    return pixels[..., rows, columns, :]


def _span(whole: int, length: Fraction, shift: Fraction) -> slice:
    """`shift` is that of its centre from the whole's."""
    if length == whole:  # or the codec has cropped already
        return slice(None)
    start = math.ceil((whole - length) / 2 + shift)  # encoders let it fall between two pixels
    if length < 1 or start < 0 or start + length > whole:
        raise RefusedError("has a crop box that does not lie within its image")
    return slice(start, start + round(length))


def colour_tag(file: bytes) -> ColourTag | None:
    places = _places_of_codes(file, _properties(file))
    return tag_of(*struct.unpack_from(">HH", file, places[0])) if places else None


def with_colour_tag(file: bytes, tag: ColourTag) -> bytes:
    """The pixels are coded alike under any tag, and this box overrides their stream's own."""
    tagged = bytearray(file)
    for place in _places_of_codes(file, _of_the_still(file) + _of_the_track(file)):
        struct.pack_into(">HH", tagged, place, *tag)
    return bytes(tagged)


def _places_of_codes(file: bytes, properties: list[Box]) -> list[int]:
    colours = [box for box in properties if box.name == b"colr"]
    return [box.start + 4 for box in colours if file.startswith(b"nclx", box.start)]


def _properties(file: bytes) -> list[Box]:
    return _of_the_track(file) or _of_the_still(file)


def _of_the_track(file: bytes) -> list[Box]:
    return _within(file, *_TO_A_TRACKS_PROPERTIES)


def _of_the_still(file: bytes) -> list[Box]:
    """Of the primary item, and not of its alpha, thumbnail or gain map."""
    primary = next((box for box in _within(file, b"meta") if box.name == b"pitm"), None)
    if primary is None:
        return []
    item = int.from_bytes(file[primary.start + 4 : primary.stop], "big")
    listed = _within(file, b"meta", b"iprp", b"ipco")
    tables = [box for box in _within(file, b"meta", b"iprp") if box.name == b"ipma"]
    numbers = [n for box in tables for n in _associated(file[box.start : box.stop], item)]
    return [listed[number - 1] for number in numbers if number]


def _associated(table: bytes, item: int) -> list[int]:
    """Which properties an item has, counted from 1."""
    id_bytes = 4 if table[0] else 2
    width = 2 if table[3] & 1 else 1
    at = 8
    while at < len(table):
        first = at + id_bytes + 1
        stop = first + width * table[first - 1]
        if int.from_bytes(table[at : at + id_bytes], "big") == item:
            entries = [table[place : place + width] for place in range(first, stop, width)]
            # The highest bit only says whether a reader must understand the property.
            return [int.from_bytes(entry, "big") % 2 ** (8 * width - 1) for entry in entries]
        at = stop
    return []


def _within(file: bytes, *path: bytes) -> list[Box]:
    """The boxes inside the first one with that path."""
    boxes = list(boxes_in(file, 0, len(file)))
    for name in path:
        box = next((box for box in boxes if box.name == name), None)
        boxes = list(boxes_in(file, box.start + _FIELDS.get(name, 0), box.stop)) if box else []
    return boxes
