"""File names, whose extension may be the two parts of `.nii.gz`."""

import unicodedata
from pathlib import Path

_DOUBLE = ".nii.gz"


def suffix_of(path: Path) -> str:
    return path.name[-len(_DOUBLE) :] if path.name.lower().endswith(_DOUBLE) else path.suffix


def stem_of(path: Path) -> str:
    """The whole path without its extension."""
    return str(path).removesuffix(suffix_of(path))


def folded(name: Path | str) -> str:
    """A name without the differences that file systems make: case and composed accents."""
    return unicodedata.normalize("NFC", str(name)).casefold()
