"""Find the images in a folder, and pair those of two folders by their names."""

import shlex
import zlib
from collections import Counter, defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from mssim_torch.io import containers
from mssim_torch.io.names import folded, stem_of, suffix_of
from mssim_torch.io.picture import FileError
from mssim_torch.io.read import (
    REFUSED_SUFFIXES,
    UNKNOWN_FORMAT,
    VIDEO_REFUSAL,
    foreign_refusal,
    readable_suffixes,
    start_of,
)

# Find the images in a folder.


class Listing(NamedTuple):
    folder: Path
    images: list[Path]
    videos: list[Path]
    skipped: list[Path]  # other files, and links back to a folder above
    unreadable: list[FileError]  # images of a refused format, and folders

    def of_videos(self) -> "Listing":
        """With the videos in place of the images."""
        return self._replace(images=self.videos, videos=[], unreadable=[])

    def check_for_images(self) -> None:
        if self.images:
            return
        if self.unreadable:
            raise self.unreadable[0]
        if self.videos:
            raise FileError(self.videos[0], VIDEO_REFUSAL)
        others = f", only other files such as {self.skipped[0]}" if self.skipped else ""
        raise FileError(self.folder, f"holds no images{others}")


def listing_of(folder: Path, excluding: Path | None = None) -> Listing:
    """All below `folder`, sorted and through links, but for hidden names and `excluding`."""
    found = Listing(folder, [], [], [], [])
    excluded = excluding and excluding.resolve()

    def visit(path: Path, above: tuple[Path, ...]) -> None:
        try:
            if not path.is_dir():
                _sort_into(found, path)
            elif (real := path.resolve()) in above:
                found.skipped.append(path)
            elif not above or real != excluded:
                for child in sorted(path.iterdir()):
                    if not child.name.startswith("."):
                        visit(child, (*above, real))
        except OSError as error:
            found.unreadable.append(FileError(path, f"is skipped: {error.strerror}"))

    visit(folder, ())
    return found


def _sort_into(found: Listing, path: Path) -> None:
    """A broken link counts by its name, so that it is reported when it is read."""
    suffix = suffix_of(path).lower()
    if path.exists() and not path.is_file():  # such as a pipe, which would never end
        found.skipped.append(path)
    elif suffix in readable_suffixes():
        found.images.append(path)
    elif (refusal := _refusal_of(path)) or suffix in REFUSED_SUFFIXES:
        found.unreadable.append(FileError(path, refusal or UNKNOWN_FORMAT))
    else:
        (found.videos if suffix in containers.SUFFIXES else found.skipped).append(path)


def _refusal_of(path: Path) -> str | None:
    """By its content, since DICOM files often have no extension."""
    try:
        return foreign_refusal(start_of(path))
    except (OSError, zlib.error):
        return None


# Pair the images of two folders by their names.


def namesake(listing: Listing) -> Callable[[Path, Path], Path]:
    """A function of (relative name, the file that asks) that finds its partner in a folder.

    That is the image of the same name, or else the only one of that name with another extension.
    """
    folder = listing.folder
    by_stem = defaultdict(list)
    for path in listing.images:
        by_stem[_key(listing, path)].append(path)

    def find(name: Path, asking: Path) -> Path:
        partners = by_stem[folded(stem_of(name))]
        if folder / name in partners:
            return folder / name
        if len(partners) != 1:
            raise FileError(
                asking, f"has {len(partners) or 'no'} namesakes in {folder}, and needs one"
            )
        return partners[0]

    return find


def with_suffix(listing: Listing, suffix: str) -> list[Path]:
    """The images whose names end in that text, before their extension."""
    return [path for path in listing.images if _key(listing, path).endswith(folded(suffix))]


def pair_folders(
    first: Listing, second: Listing, suffix: str = ""
) -> list[tuple[Path, Path] | FileError]:
    """Each image of `second` with its namesake in `first`, and an error for each left over.

    `suffix` is taken off the names of `second`, which all have it.
    """
    if not suffix:
        _check_for_a_suffix(first, second)
    find = namesake(first)
    unused = set(first.images)
    pairs: list[tuple[Path, Path] | FileError] = []
    for path in second.images:
        name = path.relative_to(second.folder)
        if suffix:
            name = Path(_key(second, path).removesuffix(folded(suffix)) + suffix_of(path))
        try:
            partner = find(name, path)
        except FileError as error:
            pairs.append(error)
        else:
            pairs.append((partner, path))
            unused.discard(partner)
    alone = [FileError(path, f"has no namesake in {second.folder}") for path in sorted(unused)]
    return [*pairs, *alone, *first.unreadable, *second.unreadable]


def _key(listing: Listing, path: Path) -> str:
    return folded(stem_of(path.relative_to(listing.folder)))


def _check_for_a_suffix(first: Listing, second: Listing) -> None:
    """If no name pairs, one hint serves better than two errors for each file."""
    if {_key(first, path) for path in first.images} & {_key(second, p) for p in second.images}:
        return
    if commonest := _endings(first, second).most_common(1):
        ending, count = commonest[0]
        raise FileError(
            second.folder,
            f"no name pairs with one in {first.folder}, "
            f"but {count} would with --suffix {shlex.quote(ending)}",
        )


def _endings(first: Listing, second: Listing) -> Counter[str]:
    """How many names of `second` are one of `first` followed by each text."""
    known = {_key(first, path) for path in first.images}
    stems = [stem_of(path.relative_to(second.folder)) for path in second.images]
    return Counter(
        stem[cut:]
        for stem in stems
        for cut in reversed(range(len(stem) - len(Path(stem).name) + 1, len(stem)))
        if folded(stem[:cut]) in known
    )
