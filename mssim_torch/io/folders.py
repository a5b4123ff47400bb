"""Find the images in a folder."""

from pathlib import Path
from typing import NamedTuple

from mssim_torch.io import foreign
from mssim_torch.io.names import suffix_of
from mssim_torch.io.picture import FileError
from mssim_torch.io.read import readable_suffixes, start_of


class Listing(NamedTuple):
    folder: Path
    images: list[Path]
    skipped: list[Path]  # files that are not named as images, and links back to a folder above
    unreadable: list[FileError]


def listing_of(folder: Path, excluding: Path | None = None) -> Listing:
    """All below `folder`, sorted and through links, but for hidden names and `excluding`."""
    found = Listing(folder, [], [], [])
    excluded = excluding and excluding.resolve()

    def visit(path: Path, above: tuple[Path, ...]) -> None:
        try:
            if not path.is_dir():  # a broken link is to be reported when it is read
                is_image = suffix_of(path).lower() in readable_suffixes()
                is_file = path.is_file() or not path.exists()
                (found.images if is_image and is_file else found.skipped).append(path)
            elif (real := path.resolve()) in above:
                found.skipped.append(path)
            elif not above or real != excluded:
                for child in sorted(path.iterdir()):
                    if not child.name.startswith("."):
                        visit(child, (*above, real))
        except OSError as error:
            found.unreadable.append(FileError(path, f"is skipped: {error.strerror}"))

    visit(folder, ())
    if not found.images:
        if found.skipped:
            _check_for_a_foreign_format(found.skipped[0])
        others = f", only other files such as {found.skipped[0]}" if found.skipped else ""
        raise (found.unreadable or [FileError(folder, f"holds no images{others}")])[0]
    return found


def _check_for_a_foreign_format(path: Path) -> None:
    """A folder of DICOM files is told how to become one of images."""
    if path.is_file() and (refusal := foreign.refusal(start_of(path))):
        raise FileError(path, refusal)
