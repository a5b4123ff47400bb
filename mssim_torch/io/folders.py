"""Find the images in a folder, and pair those of two folders."""

import unicodedata
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

from mssim_torch.io.picture import SUFFIXES, FileError


def images_in(folder: Path, excluding: Path | None = None) -> list[Path]:
    """All images below `folder`, sorted, but for hidden ones and the subfolder `excluding`."""
    skipped = None
    if excluding and folder.resolve() in excluding.resolve().parents:
        skipped = folder / excluding.resolve().relative_to(folder.resolve())
    found = [
        path
        for path in sorted(folder.rglob("*"))
        if path.suffix.lower() in SUFFIXES
        and not any(part.startswith(".") for part in path.relative_to(folder).parts)
        and (path.is_file() or not path.exists())  # a broken link is to be reported
        and skipped not in path.parents
    ]
    if not found:
        raise FileError(folder, f"holds no images ({', '.join(SUFFIXES)})")
    return found


def folded(name: Path | str) -> str:
    """A name without the differences that file systems make: case and composed accents."""
    return unicodedata.normalize("NFC", str(name)).casefold()


def namesake(folder: Path, excluding: Path | None = None) -> Callable[[Path, Path], Path]:
    """A function of (relative name, the file that asks) that finds its partner in `folder`.

    That is the image of the same name, or else the only one of that name with another extension.
    """
    by_stem = defaultdict(list)
    for path in images_in(folder, excluding):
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


def pair_folders(first: Path, second: Path) -> list[tuple[Path, Path] | FileError]:
    """Each image of `second` with its namesake in `first`, and an error for each left over."""
    find, unused = namesake(first, second), set(images_in(first, second))
    pairs: list[tuple[Path, Path] | FileError] = []
    for path in images_in(second, first):
        try:
            partner = find(path.relative_to(second), path)
        except FileError as error:
            pairs.append(error)
        else:
            pairs.append((partner, path))
            unused.discard(partner)
    return pairs + [FileError(path, f"has no namesake in {second}") for path in sorted(unused)]
