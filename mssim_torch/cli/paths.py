"""Checks of the paths that commands are given, and reading them with a word on what was odd."""

import os
from pathlib import Path

from mssim_torch._atomic_write import check_writable
from mssim_torch.cli import text
from mssim_torch.io.folders import Listing, listing_of
from mssim_torch.io.picture import FileError, Picture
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
    above = next(parent for parent in path.absolute().parents if parent.exists())
    if not above.is_dir():
        raise FileError(path, f"cannot be written, since {above.name} is not a folder")
    try:
        check_writable(path, above)
    except OSError as error:
        raise FileError(path, f"cannot be written: {error.strerror}") from None


def listed(folder: Path, excluding: Path | None = None) -> Listing:
    return for_images(listing_of(folder, excluding))


def for_images(listing: Listing) -> Listing:
    """It must have some, and all else is named."""
    listing.check_for_images()
    note_skipped(listing.folder, sorted(listing.skipped + listing.videos), "are not images")
    return listing


def note_skipped(folder: Path, skipped: list[Path], reason: str) -> None:
    if skipped:
        names = ", ".join(str(path.relative_to(folder)) for path in skipped[:_MOST_NAMED])
        more = ", …" * (len(skipped) > _MOST_NAMED)
        text.note(folder, f"skipped {len(skipped)} that {reason}: {names}{more}")


def opened(path: Path, data_range: float | None, **how: bool) -> Picture:
    """`how` is as for `read`."""
    picture = read(path, data_range, **how)
    for note in picture.notes:
        text.note(path, note)
    return picture
