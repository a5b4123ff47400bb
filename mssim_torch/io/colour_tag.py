"""How AVIF, HEIC, JPEG XL and PNG name a colour space without a profile: by the codes of H.273."""

from typing import NamedTuple

UNSPECIFIED = 2
SRGB_PRIMARIES = 1
SRGB_CURVE = 13

_PRIMARIES = {SRGB_PRIMARIES: "BT.709", 9: "BT.2020", 11: "DCI-P3", 12: "Display P3"}
_CURVES = {1: "the BT.709 curve", 4: "gamma 2.2", 8: "linear values", 16: "PQ", 18: "HLG"}


class ColourTag(NamedTuple):
    """Of a space other than sRGB."""

    primaries: int
    curve: int

    def __str__(self) -> str:
        if self == UNNAMED:
            return "one that cannot be read"
        primaries = _PRIMARIES.get(self.primaries, f"primaries {self.primaries}")
        if self.curve == SRGB_CURVE:
            return primaries
        return f"{primaries} with {_CURVES.get(self.curve, f'curve {self.curve}')}"


LINEAR = ColourTag(SRGB_PRIMARIES, 8)
UNNAMED = ColourTag(UNSPECIFIED, UNSPECIFIED)  # a space that has no codes


def tag_of(primaries: int, curve: int) -> ColourTag | None:
    """None for sRGB, which viewers also take for whatever is unspecified."""
    tag = ColourTag(
        SRGB_PRIMARIES if primaries == UNSPECIFIED else primaries,
        SRGB_CURVE if curve == UNSPECIFIED else curve,
    )
    return None if tag == (SRGB_PRIMARIES, SRGB_CURVE) else tag
