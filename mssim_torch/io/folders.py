"""Find the images in a folder, and pair those of two folders."""

import unicodedata
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from mssim_torch.io.picture import FileError
from mssim_torch.io.read import readable_suffixes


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
                is_image = path.suffix.lower() in readable_suffixes()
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
        others = f", only other files such as {found.skipped[0]}" if found.skipped else ""
        raise (found.unreadable or [FileError(folder, f"holds no images{others}")])[0]
    return found


def folded(name: Path | str) -> str:
    """A name without the differences that file systems make: case and composed accents."""
    return unicodedata.normalize("NFC", str(name)).casefold()


def namesake(listing: Listing) -> Callable[[Path, Path], Path]:
    """A function of (relative name, the file that asks) that finds its partner in a folder.

    That is the image of the same name, or else the only one of that name with another extension.
    """
    folder = listing.folder
    by_stem = defaultdict(list)
    for path in listing.images:
        by_stem[folded(path.relative_to(folder).with_suffix(""))].append(path)

    def find(name: Path, asking: Path) -> Path:
        partners = by_stem[folded(name.with_suffix(""))]
        if folder / name in partners:
            return folder / name
        if len(partners) != 1:
            raise FileError(
                asking, f"has {len(partners) or 'no'} namesakes in {folder}, and needs one"
            )
        return partners[0]

    return find


def pair_folders(first: Listing, second: Listing) -> list[tuple[Path, Path] | FileError]:
    """Each image of `second` with its namesake in `first`, and an error for each left over."""
    find = namesake(first)
    unused = set(first.images)
    pairs: list[tuple[Path, Path] | FileError] = []
    for path in second.images:
        try:
            partner = find(path.relative_to(second.folder), path)
        except FileError as error:
            pairs.append(error)
        else:
            pairs.append((partner, path))
            unused.discard(partner)
    alone = [FileError(path, f"has no namesake in {second.folder}") for path in sorted(unused)]
    return [*pairs, *alone, *first.unreadable, *second.unreadable]
