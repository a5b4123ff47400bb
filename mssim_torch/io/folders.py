"""Find the images in a folder, and pair those of two folders by their names."""

import shlex
from collections import Counter, defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from mssim_torch.io.names import folded, stem_of, suffix_of
from mssim_torch.io.picture import FileError
from mssim_torch.io.read import foreign_refusal, readable_suffixes, start_of

# Find the images in a folder.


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
    if path.is_file() and (refusal := foreign_refusal(start_of(path))):
        raise FileError(path, refusal)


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
