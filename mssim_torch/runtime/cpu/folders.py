"""Where compiled code is kept: the folders that Numba would choose, and in its order.

Numba passes over a folder that it cannot write to. Here such a folder is still read, so a cache
that was warmed while an image was built serves a locked container.
"""

import secrets
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numba
from numba.misc.appdirs import AppDirs

_PACKAGE = Path(__file__).absolute().parents[2]


class Folders(NamedTuple):
    read_only: list[Path]  # those that come before the writable one
    writable: Path | None

    def readable(self) -> list[Path]:
        return self.read_only + ([self.writable] if self.writable else [])

    def __str__(self) -> str:
        names = [f"{folder} (read-only)" for folder in self.read_only if folder.is_dir()]
        names.append(str(self.writable or "nowhere to write: set NUMBA_CACHE_DIR"))
        return ", then ".join(names)


@cache
def cache_folders() -> Folders:
    read_only: list[Path] = []
    for folder in _candidates():
        if _is_writable(folder):
            return Folders(read_only, folder)
        read_only.append(folder)
    return Folders(read_only, None)


def _candidates() -> list[Path]:
    """An entry's name holds all that it depends on, so any installations can share a folder."""
    chosen = [Path(numba.config.CACHE_DIR, "mssim_torch")] if numba.config.CACHE_DIR else []
    beside_the_package = [_PACKAGE / "__pycache__"] if _PACKAGE.is_dir() else []  # not if zipped
    of_the_user = Path(AppDirs("numba", appauthor=False).user_cache_dir, "mssim_torch")
    return [*chosen, *beside_the_package, of_the_user]


def _is_writable(folder: Path) -> bool:
    """Not by `tempfile`: on Windows it takes a refusal for a name in use, and tries 2³¹ others."""
    trial = folder / f".trial-{secrets.token_hex(8)}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        trial.open("xb").close()
        trial.unlink()
    except OSError:
        return False
    return True
