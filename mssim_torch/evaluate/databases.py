"""Rated pairs of images, from a CSV file or a TID2008, TID2013 or KADID-10k folder."""

import re
import unicodedata
from collections.abc import Mapping
from functools import cache
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

from mssim_torch.evaluate.table import Names, decode, read_numbers, read_table
from mssim_torch.functional import checks
from mssim_torch.io.names import folded
from mssim_torch.io.picture import FileError

# The distortions of the databases that number them in their file names.

_TID = (
    "Gaussian noise, noise in colour, correlated noise, masked noise, high-frequency noise, "
    "impulse noise, quantisation noise, Gaussian blur, denoising, JPEG, JPEG 2000, "
    "JPEG transmission errors, JPEG 2000 transmission errors, non-eccentricity patterns, "
    "local blocks, mean shift, contrast change, saturation change, multiplicative noise, "
    "comfort noise, compression of noise, dithered colour quantisation, chromatic aberration, "
    "sparse sampling"
)
_KADID = (
    "Gaussian blur, lens blur, motion blur, colour diffusion, colour shift, colour quantisation, "
    "saturation in HSV, saturation in Lab, JPEG 2000, JPEG, white noise, noise in colour, "
    "impulse noise, multiplicative noise, denoising, brightening, darkening, mean shift, jitter, "
    "non-eccentricity patches, pixelation, quantisation, colour blocks, oversharpening, "
    "contrast change"
)
# Reference, distortion and level, as in i01_08_3.bmp and I01_08_03.png.
_NAMINGS = {r"i\d\d_(\d\d)_\d\.\w+": _TID, r"i\d\d_(\d\d)_0\d\.png": _KADID}


def numbered(file_names: list[str]) -> tuple[list[str], dict[str, str]] | None:
    """Each file's distortion and what those are called, if all are named as one database's are."""
    for pattern, names in _NAMINGS.items():
        matches = [re.fullmatch(pattern, name, re.IGNORECASE) for name in file_names]
        if all(matches):
            called = {f"{i:02}": name for i, name in enumerate(names.split(", "), 1)}
            return [match[1] for match in matches if match], called
    return None


_COLUMNS: dict[str, Names] = {
    "reference": [("reference", "reference image", "ref", "ref img"), ("ref name",)],
    "distorted": [("distorted", "distorted image", "dist", "dist img"), ("dist name",)],
    "score": [("score", "mos", "dmos")],
    "distortion": [("distortion", "distortion type")],
}
_LISTINGS = ("mos_with_names.txt", "mos.txt", "scores.csv", "dmos.csv")


class RatedPair(NamedTuple):
    reference: Path
    distorted: Path
    opinion: float
    distortion: str  # empty if the database does not say


def read_database(
    path: Path, encoding: str | None, columns: Mapping[str, str], folders: Mapping[str, Path]
) -> tuple[list[RatedPair], dict[str, str]]:
    """The pairs, and the names of numbered distortions. The mappings have the keys of _COLUMNS."""
    finder = _Finder()
    for column in columns:
        checks.one_of("a key of columns", column, list(_COLUMNS))
    for folder in folders.values():
        if not folder.is_dir():
            raise FileError(folder, "no such folder")
    listings = (finder.find(path, name) for name in _LISTINGS) if path.is_dir() else [path]
    listing = next(filter(None, listings), None)
    if listing is None:
        raise FileError(path, f"holds none of {', '.join(_LISTINGS)}")
    is_tid = folded(listing.name) in _LISTINGS[:2]
    if is_tid:
        records = _tid_records(listing, finder, encoding, folders.get("distorted"))
    else:
        named = dict(_COLUMNS)
        for column, name in columns.items():
            named[column] = [(name,)]
        needed = [column for column in _COLUMNS if column != "distortion" or column in columns]
        records = read_table(listing, named, needed, encoding)
    if not records:
        raise FileError(listing, "lists no images")

    def image(line: int, cells: dict[str, str], column: str) -> Path:
        name = cells[column]
        usual = [name, f"images/{name}", f"{column}_images/{name}"]
        for each in [name] if column in folders else usual[2:] if is_tid else usual:
            found = finder.find(folders.get(column, listing.parent), each)
            if found is not None and found.is_file():
                return found
        raise FileError(listing, f"row {line}: the {column} image {name!r} does not exist")

    opinions = read_numbers(listing, [(line, cells["score"]) for line, cells in records])
    spellings: dict[str, str] = {}  # "JPEG" and "jpeg" are one distortion
    pairs = []
    for (line, cells), opinion in zip(records, opinions, strict=True):
        name = " ".join(cells.get("distortion", "").split())  # no-break spaces too
        kind = spellings.setdefault(_as_seen(name), name)
        pairs.append(
            RatedPair(
                image(line, cells, "reference"), image(line, cells, "distorted"), opinion, kind
            )
        )
    codes, names = numbered([pair.distorted.name for pair in pairs]) or ([], {})
    if codes and not any(pair.distortion for pair in pairs):
        pairs = [pair._replace(distortion=code) for pair, code in zip(pairs, codes, strict=True)]
    return pairs, {
        pair.distortion: names[pair.distortion] for pair in pairs if pair.distortion in names
    }


def _as_seen(name: str) -> str:
    """Without its case, and without marks that have no width."""
    return folded("".join(c for c in name if unicodedata.category(c) != "Cf").strip())


def _tid_records(
    listing: Path, finder: "_Finder", encoding: str | None, folder: Path | None
) -> list[tuple[int, dict[str, str]]]:
    """Lines of a score and a name like i01_08_3.bmp: reference 1, distortion 8, level 3."""
    lines = [
        (n, line.split())
        for n, line in enumerate(decode(listing, encoding).splitlines(), 1)
        if line.strip()
    ]
    if folded(listing.name) == "mos.txt":  # scores alone, in the order of the names
        folder = folder or finder.find(listing.parent, "distorted_images")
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
        images = f"{match[1]}.bmp", words[1]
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
