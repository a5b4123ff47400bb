"""JPEG XL. Its codec gives upright pixels, and the header says what they mean."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from mssim_torch._extras import needs_extra
from mssim_torch.io import decoding
from mssim_torch.io.decoding import RefusedError, boxes_in
from mssim_torch.io.picture import (
    LINEAR,
    SRGB_CURVE,
    SRGB_PRIMARIES,
    UNNAMED,
    ColourTag,
    Picture,
    tag_of,
)

# The header of a JPEG XL file, of which the codec tells nothing.
#
# It is a run of bit fields, lowest bit first, as ISO/IEC 18181-1 lays them out.

BARE_MARK = b"\xff\x0a"
_LONGEST = 4096  # bytes of a header that are looked at

# A number begins with two bits that choose one of four forms: an offset, and the bits to add to it.
_Forms = tuple[tuple[int, int], ...]
_SIDE = (1, 9), (1, 13), (1, 18), (1, 30)
_PREVIEW_SIDE = (1, 6), (65, 8), (321, 10), (1345, 12)
_PREVIEW_EIGHTHS = (16, 0), (32, 0), (1, 5), (33, 9)
_TICKS = (100, 0), (1001, 0), (1, 10), (1, 30)
_SECONDS = (1, 0), (1001, 0), (1, 8), (1, 10)
_LOOPS = (0, 0), (0, 3), (0, 16), (0, 32)
_INTEGER_BITS = (8, 0), (10, 0), (12, 0), (1, 6)
_FLOAT_BITS = (32, 0), (16, 0), (24, 0), (1, 6)
_CHANNELS = (0, 0), (1, 0), (2, 4), (1, 12)
_SHIFT = (0, 0), (3, 0), (4, 0), (1, 3)
_NAME_LENGTH = (0, 0), (0, 4), (16, 5), (48, 10)
_CHOICE = (0, 0), (1, 0), (2, 4), (18, 6)
_COORDINATE = (0, 19), (2**19, 19), (2**20, 20), (2**21, 21)

_RATIOS = (1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1)  # of width to height
_RGB, _GREY = 0, 1
_D65, _CUSTOM, _DCI = 1, 2, 11
_PRIMARIES = {(1, _D65): SRGB_PRIMARIES, (9, _D65): 9, (11, _DCI): 11, (11, _D65): 12}
_GAMMAS = {2.2: 4, 2.8: 5}


class Colour(NamedTuple):
    is_grey: bool = False
    tag: ColourTag | None = None
    needs_profile: bool = False  # whether the codec cannot make its values without one
    curve_at: int | None = None  # the bit of the file at which the curve is chosen


class Header(NamedTuple):
    height: int
    width: int
    bits: int | None = 8  # None for floats
    bits_at: int | None = None  # the bit of the file at which they are stated
    is_animated: bool = False
    has_alpha: bool = False
    is_premultiplied: bool = False
    is_lossy: bool = True  # whether its pixels are kept in the format's own colour space, XYB
    colour: Colour = Colour()


class _Bits:
    def __init__(self, file: bytes, start: int) -> None:
        self.place = 8 * start
        self._rest = int.from_bytes(file[start : start + _LONGEST], "little")
        self._end = 8 * len(file)

    def take(self, count: int) -> int:
        self.place += count
        if self.place > self._end:
            raise ValueError("its header ends early")
        self._rest, value = divmod(self._rest, 1 << count)
        return value

    def flag(self) -> bool:
        return bool(self.take(1))

    def number(self, forms: _Forms) -> int:
        offset, count = forms[self.take(2)]
        return offset + self.take(count)


def header_of(file: bytes) -> Header:
    """Refuses channels beyond colour and one alpha."""
    bits = _Bits(file, _codestream_start(file) + len(BARE_MARK))
    height, width = _size(bits)
    if bits.flag():  # all the rest is as usual
        return Header(height, width)
    is_animated = bits.flag() and _rare_fields(bits)
    bits_at = bits.place + 1  # past the flag for floats
    depth = _depth(bits)
    bits.flag()  # whether 16 bits suffice for the codec's buffers
    extra_channels = bits.number(_CHANNELS)
    if extra_channels > 1:
        raise _other_channels()
    is_premultiplied = bool(extra_channels) and _alpha_is_premultiplied(bits)
    is_lossy = bits.flag()
    return Header(
        height,
        width,
        bits=depth,
        bits_at=bits_at,
        is_animated=is_animated,
        has_alpha=bool(extra_channels),
        is_premultiplied=is_premultiplied,
        is_lossy=is_lossy,
        colour=_colour(bits),
    )


def with_12_bits(file: bytes, header: Header) -> bytes:
    """For a lossy file of 8 or 10 bits, which only say how finely the codec rounds its output."""
    assert header.bits_at is not None
    return _overwritten(file, header.bits_at, 2, _INTEGER_BITS.index((12, 0)))


def with_curve(file: bytes, curve: int) -> bytes:
    """For a lossless file, between sRGB's curve and the linear one, whose codes are as long."""
    place = header_of(file).colour.curve_at
    offset, count = _CHOICE[2]
    return file if place is None else _overwritten(file, place + 2, count, curve - offset)


def _overwritten(file: bytes, place: int, count: int, value: int) -> bytes:
    start, shift = divmod(place, 8)
    word = int.from_bytes(file[start : start + 2], "little")
    word = word & ~((1 << count) - 1 << shift) | value << shift
    return file[:start] + word.to_bytes(2, "little") + file[start + 2 :]


def _codestream_start(file: bytes) -> int:
    if file.startswith(BARE_MARK):
        return 0
    for box in boxes_in(file, 0, len(file)):
        if box.name in (b"jxlc", b"jxlp"):
            return box.start + (4 if box.name == b"jxlp" else 0)  # a part begins with its number
    raise ValueError("it holds no image")


def _size(bits: _Bits) -> tuple[int, int]:
    is_small = bits.flag()

    def side() -> int:
        return 8 * (bits.take(5) + 1) if is_small else bits.number(_SIDE)

    height = side()
    if ratio := bits.take(3):
        across, down = _RATIOS[ratio - 1]
        return height, height * across // down
    return height, side()


def _rare_fields(bits: _Bits) -> bool:
    """Pass over them, and say whether they make the file an animation."""
    bits.take(3)  # the orientation, which the codec applies
    if bits.flag():  # a size to show it at
        _size(bits)
    if bits.flag():  # a preview
        forms = _PREVIEW_EIGHTHS if bits.flag() else _PREVIEW_SIDE
        bits.number(forms)
        if not bits.take(3):
            bits.number(forms)
    if not bits.flag():
        return False
    for timing in (_TICKS, _SECONDS, _LOOPS):
        bits.number(timing)
    bits.flag()  # whether frames have time codes
    return True


def _depth(bits: _Bits) -> int | None:
    if not bits.flag():
        return bits.number(_INTEGER_BITS)
    bits.number(_FLOAT_BITS)
    bits.take(4)  # those of the exponent
    return None


def _alpha_is_premultiplied(bits: _Bits) -> bool:
    if bits.flag():  # the usual alpha
        return False
    if bits.number(_CHOICE) != 0:
        raise _other_channels()
    _depth(bits)
    bits.number(_SHIFT)
    bits.take(8 * bits.number(_NAME_LENGTH))
    return bits.flag()


def _other_channels() -> RefusedError:
    return RefusedError(
        "has channels beside colour and alpha, such as CMYK's black or depth: convert it with djxl"
    )


def _colour(bits: _Bits) -> Colour:
    if bits.flag():  # sRGB
        return Colour()
    has_profile = bits.flag()
    model = bits.number(_CHOICE)
    if model not in (_RGB, _GREY):
        raise RefusedError("is neither grey nor RGB: convert it with djxl")
    is_grey = model == _GREY
    if has_profile:
        return Colour(is_grey, UNNAMED, needs_profile=True)
    white = _named_or_custom(bits, coordinates=2)
    primaries = SRGB_PRIMARIES if is_grey else _named_or_custom(bits, coordinates=6)
    if bits.flag():
        curve_at = None
        curve = _GAMMAS.get(round(1e7 / bits.take(24), 2))
    else:
        curve_at = bits.place
        curve = bits.number(_CHOICE)
    code = _PRIMARIES.get((primaries, white))
    tag = tag_of(code, curve) if code and curve else UNNAMED
    return Colour(is_grey, tag, needs_profile=is_grey and white != _D65, curve_at=curve_at)


def _named_or_custom(bits: _Bits, coordinates: int) -> int:
    choice = bits.number(_CHOICE)
    for _ in range(coordinates if choice == _CUSTOM else 0):
        bits.number(_COORDINATE)
    return choice


with needs_extra("cli"):
    import imagecodecs

MARKS = (BARE_MARK, b"\0\0\0\x0cJXL ")
_BOXES = {b"Exif": "EXIF", b"xml ": "XMP", b"jhgm": "gain map"}
_AS_SRGB = "is lossy and has a colour profile, so it is read as sRGB, and wider colours are clipped"


def decode(path: Path) -> Picture:
    """At the depth that the header states."""
    file = path.read_bytes()
    header = header_of(file)
    colours = 1 if header.colour.is_grey else 3
    channels = colours + header.has_alpha
    decoding.check_extent(header.height, header.width, channels)
    # The codec then gives linear light, for which 8 bits are too few in the dark.
    is_linear = header.is_lossy and header.colour.needs_profile
    is_refined = is_linear and header.bits in (8, 10)
    pixels = imagecodecs.jpegxl_decode(with_12_bits(file, header) if is_refined else file)
    pixels = pixels[..., None] if channels == 1 else pixels
    peak = 0.0
    if header.bits and pixels.dtype.kind == "u":
        pixels = decoding.stretched(pixels, 4095 if is_refined else 2**header.bits - 1)
        peak = 0.0 if header.bits in (8, 16) else float(np.iinfo(pixels.dtype).max)
    if is_linear:
        pixels[..., :colours] = _in_srgb(pixels[..., :colours])
    if is_refined and header.bits == 8:
        pixels = decoding.in_8_bits(pixels)
    unkept = [] if file.startswith(BARE_MARK) else [n for box, n in _BOXES.items() if box in file]
    unkept += ["timing"] * header.is_animated + ["colour profile"] * is_linear
    return decoding.picture_of(
        pixels,
        header.has_alpha,
        peak=peak,
        premultiplied=header.is_premultiplied,
        colour_tag=None if is_linear else header.colour.tag,
        unkept=tuple(unkept),
        notes=(_AS_SRGB,) * is_linear,
    )


def _in_srgb(linear: np.ndarray) -> np.ndarray:
    if linear.dtype.kind == "u":
        white = np.iinfo(linear.dtype).max
        table = white * _in_srgb(np.arange(white + 1) / white)
        return table.round().astype(linear.dtype)[linear]
    knee = 0.0031308
    return np.where(linear < knee, 12.92 * linear, 1.055 * linear.clip(knee) ** (1 / 2.4) - 0.055)


def encode(pixels: np.ndarray, tag: ColourTag | None) -> bytes:
    """Lossless, and tagged as sRGB unless it is linear. The codec would go by the dtype."""
    file = bytes(imagecodecs.jpegxl_encode(pixels, lossless=True))
    return with_curve(file, LINEAR.curve if tag == LINEAR else SRGB_CURVE)
