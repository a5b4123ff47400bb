"""Rated pairs of images, from a CSV file or a TID2008 or TID2013 folder."""

import re
from functools import cache
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

from mssim_torch.evaluate.table import decode, read_numbers, read_table
from mssim_torch.io.folders import folded
from mssim_torch.io.picture import FileError

_COLUMNS = {
    "reference": ("reference", "reference image", "ref", "ref img"),
    "distorted": ("distorted", "distorted image", "dist", "dist img"),
    "score": ("score", "mos", "dmos"),
    "distortion": ("distortion", "distortion type"),
}


class RatedPair(NamedTuple):
    reference: Path
    distorted: Path
    opinion: float
    distortion: str  # empty if the database does not say


def read_database(path: Path, encoding: str | None) -> list[RatedPair]:
    finder = _Finder()
    if path.is_dir():
        listing = finder.find(path, "mos_with_names.txt") or finder.find(path, "mos.txt")
        listing = listing or finder.find(path, "scores.csv")
        if listing is None:
            raise FileError(path, "holds none of mos_with_names.txt, mos.txt and scores.csv")
    else:
        listing = path
    if folded(listing.name) in ("mos_with_names.txt", "mos.txt"):
        records = _tid_records(listing, finder, encoding)
    else:
        records = read_table(listing, _COLUMNS, ["reference", "distorted", "score"], encoding)
    if not records:
        raise FileError(listing, "lists no images")

    def image(line: int, cells: dict[str, str], column: str) -> Path:
        found = finder.find(listing.parent, cells[column])
        if found is None or not found.is_file():
            raise FileError(
                listing, f"row {line}: the {column} image {cells[column]!r} does not exist"
            )
        return found

    opinions = read_numbers(listing, [(line, cells["score"]) for line, cells in records])
    spellings: dict[str, str] = {}  # "JPEG" and "jpeg" are one distortion
    pairs = []
    for (line, cells), opinion in zip(records, opinions, strict=True):
        kind = spellings.setdefault(
            folded(cells.get("distortion", "")), cells.get("distortion", "")
        )
        pairs.append(
            RatedPair(
                image(line, cells, "reference"), image(line, cells, "distorted"), opinion, kind
            )
        )
    return pairs


def _tid_records(
    listing: Path, finder: "_Finder", encoding: str | None
) -> list[tuple[int, dict[str, str]]]:
    """Lines of a score and a name like i01_08_3.bmp: reference 1, distortion 8, level 3."""
    lines = [
        (n, line.split())
        for n, line in enumerate(decode(listing, encoding).splitlines(), 1)
        if line.strip()
    ]
    if folded(listing.name) == "mos.txt":  # scores alone, in the order of the names
        folder = finder.find(listing.parent, "distorted_images")
        names = sorted(
            name for name in (finder.names(folder) if folder else ()) if name.endswith(".bmp")
        )
        if len(names) != len(lines):
            raise FileError(listing, f"has {len(lines)} scores for {len(names)} distorted_images")
        lines = [(n, [*words, name]) for (n, words), name in zip(lines, names, strict=True)]
    records = []
    for line, words in lines:
        match = re.fullmatch(r"(i\d+)_(\d+)_\d+\.\w+", words[-1], re.IGNORECASE)
        if len(words) != 2 or not match:
            raise FileError(
                listing, f"row {line} must be like '5.51 i01_01_1.bmp', got {' '.join(words)!r}"
            )
        images = f"reference_images/{match[1]}.bmp", f"distorted_images/{words[1]}"
        records.append((line, dict(zip(_COLUMNS, (*images, words[0], match[2]), strict=True))))
    return records


class _Finder:
    """Finds files by names written on Windows: with backslashes, and in any case."""

    def __init__(self) -> None:
        self.names = cache(lambda folder: {folded(path.name): path for path in folder.iterdir()})

    def find(self, folder: Path, name: str) -> Path | None:
        if "\0" in name:
            return None
        if (folder / name).exists():
            return folder / name
        written = PureWindowsPath(name)
        if not written.drive:
            return self._follow(folder, written.parts)
        # Another machine's absolute path: its longest tail that exists here.
        tails = (self._follow(folder, written.parts[i:]) for i in range(1, len(written.parts)))
        return next(filter(None, tails), None)

    def _follow(self, path: Path, parts: tuple[str, ...]) -> Path | None:
        for part in parts:
            if (path / part).exists():
                path = path / part
            elif path.is_dir() and folded(part) in self.names(path):
                path = self.names(path)[folded(part)]
            else:
                return None
        return path
