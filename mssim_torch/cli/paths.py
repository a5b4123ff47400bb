"""Checks of the paths that commands are given, and reading them with a word on what was odd."""

import os
from pathlib import Path

from mssim_torch.cli import text
from mssim_torch.io.folders import Listing, listing_of
from mssim_torch.io.picture import FileError, Picture
from mssim_torch.io.pillow import profile_name
from mssim_torch.io.read import read

_MOST_NAMED = 10


def check_exists(*paths: Path | None) -> None:
    for path in paths:
        if path is not None and not path.exists():
            raise FileError(path, "no such file or folder")


def check_free(path: Path, overwrite: bool) -> None:
    """Fail before the work is done. Writing checks again."""
    if path.is_dir():
        raise FileError(path, "is a folder, and a file name is needed")
    if os.path.lexists(path) and not overwrite:
        raise FileError(path, "already exists: pass --overwrite to replace it")
    if not (
        above := next(parent for parent in path.absolute().parents if parent.exists())
    ).is_dir():
        raise FileError(path, f"cannot be written, since {above.name} is not a folder")


def listed(folder: Path, excluding: Path | None = None) -> Listing:
    listing = listing_of(folder, excluding)
    if skipped := [str(path.relative_to(folder)) for path in listing.skipped]:
        names = ", ".join(skipped[:_MOST_NAMED]) + ", …" * (len(skipped) > _MOST_NAMED)
        text.note(folder, f"skipped {len(skipped)} that are not images: {names}")
    return listing


def opened(path: Path, data_range: float | None, holes: bool = False) -> Picture:
    picture = read(path, data_range, holes)
    for note in picture.notes:
        text.note(path, note)
    return picture


def note_profiles(x: Picture, y: Picture, x_path: Path, y_path: Path) -> None:
    names = profile_name(x.profile), profile_name(y.profile)
    if x.profile != y.profile and names != ("sRGB", "sRGB"):
        text.note(
            x_path,
            f"its colour profile ({names[0]}) is not that of {y_path} ({names[1]}): "
            "the stored values are compared",
        )
