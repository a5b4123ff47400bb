"""Which files `mssim compare` scores against which."""

import re
from collections.abc import Sequence
from pathlib import Path

from mssim_torch.cli import paths
from mssim_torch.io import containers
from mssim_torch.io.folders import Listing, listing_of, pair_folders, with_suffix
from mssim_torch.io.names import suffix_of
from mssim_torch.io.picture import FileError
from mssim_torch.io.read import is_video, readable_suffixes

# The reference comes first. A folder in a pair holds the frames that its partner, a video, meets.
Pairs = Sequence[tuple[Path, Path] | FileError]


def pairs_in(reference: Path, distorted: Path, suffix: str) -> Pairs:
    if reference.is_dir() and distorted.is_dir():
        return _of_folders(
            listing_of(reference, distorted), listing_of(distorted, reference), suffix
        )
    if suffix:
        raise ValueError("--suffix pairs two folders, got a file")
    if reference.is_dir() and not is_video(distorted):
        raise ValueError(f"{distorted} must be a folder or a video, since {reference} is a folder")
    if not distorted.is_dir():
        return [(reference, distorted)]
    if not is_video(reference):
        listing = paths.listed(distorted)
        return [*((reference, path) for path in listing.images), *listing.unreadable]
    listing = listing_of(distorted)
    if all(path.resolve() == reference.resolve() for path in listing.videos):
        return [(reference, distorted)]
    paths.note_skipped(distorted, sorted(listing.skipped + listing.images), "are not videos")
    return [*((reference, path) for path in listing.videos), *listing.unreadable]


def frames_in(folder: Path) -> list[Path]:
    """In the order of the numbers in their names, so that 2 comes before 10."""
    listing = paths.listed(folder)
    if listing.unreadable:
        raise listing.unreadable[0]

    def order(path: Path) -> str:
        return re.sub(r"\d+", lambda number: number[0].zfill(20), str(path))

    return sorted(listing.images, key=order)


def _of_folders(first: Listing, second: Listing, suffix: str) -> Pairs:
    """Images pair with images and videos with videos. A kind that only one holds is passed over."""
    if not (first.videos and second.videos):
        for own, other in ((first, second), (second, first)):
            if own.videos and not own.images:
                raise FileError(own.folder, f"holds only videos, and {other.folder} holds none")
        return _by_name(paths.for_images(first), paths.for_images(second), suffix)
    have_images = first.images and second.images
    for each in (first, second):
        unused = each.skipped + ([] if have_images else each.images)
        paths.note_skipped(each.folder, sorted(unused), "are not videos")
    images = (
        _by_name(first, second, suffix) if have_images else first.unreadable + second.unreadable
    )
    return [*_by_name(first.of_videos(), second.of_videos(), suffix), *images]


def _by_name(first: Listing, second: Listing, suffix: str) -> Pairs:
    """With a suffix, the second folder may hold other models' results too, or be the first."""
    if not suffix:
        return pair_folders(first, second)
    example = Path("name" + Path(suffix).name)
    if suffix_of(example).lower() in {*readable_suffixes(), *containers.SUFFIXES}:
        suffix = suffix.removesuffix(suffix_of(example))
    chosen = with_suffix(second, suffix)
    if not chosen:
        raise FileError(second.folder, f"has no image whose name ends in --suffix {suffix!r}")
    if first.folder.samefile(second.folder):
        first = first._replace(images=sorted(set(first.images) - set(with_suffix(first, suffix))))
    else:
        others = sorted(set(second.images) - set(chosen))
        paths.note_skipped(second.folder, others, "lack the suffix")
    return pair_folders(first, second._replace(images=chosen), suffix)
