"""Writing a file so that it is either whole or not there."""

import contextlib
import errno
import os
import secrets
import time
from collections.abc import Iterator
from pathlib import Path

_IS_WINDOWS = os.name == "nt"
_PAUSES = (0.05, 0.1, 0.2, 0.4)  # seconds; a virus scanner or an indexer soon lets go of a file


def write_atomically(path: Path, content: bytes, overwrite: bool) -> None:
    """Write a draft, and only once it is whole on the disk give it the name `path`.

    Raises FileExistsError rather than replace a file, unless `overwrite`.
    """
    with _draft_for(path, path.parent) as draft:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if not overwrite:
            try:
                os.link(draft, path)  # unlike a rename, it fails if another process got there first
                return
            except OSError:  # or the file system has no links
                if os.path.lexists(path):
                    raise FileExistsError(errno.EEXIST, "already exists", str(path)) from None
        elif path.is_file() and not _IS_WINDOWS:  # where a read-only draft could not be removed
            draft.chmod(path.stat().st_mode)
        _replace(draft, path)


def check_writable(path: Path, folder: Path) -> None:
    """By trying, since permissions do not tell. `folder` is the nearest above it that exists."""
    with _draft_for(path, folder) as draft:
        draft.touch(exist_ok=False)


@contextlib.contextmanager
def _draft_for(path: Path, folder: Path) -> Iterator[Path]:
    """A name that is gone afterwards. Errors name `path` in its place."""
    draft = folder / f".mssim-{secrets.token_hex(8)}.part"
    try:
        yield draft
    except OSError as error:
        error.filename = str(path)
        raise
    finally:
        with contextlib.suppress(OSError):  # a read-only disk refuses even if there is none
            draft.unlink()


def _replace(draft: Path, path: Path) -> None:
    """Windows refuses while any process has the file open."""
    for pause in _PAUSES if _IS_WINDOWS else ():
        try:
            draft.replace(path)
            return
        except PermissionError:
            time.sleep(pause)
    try:
        draft.replace(path)
    except PermissionError:
        if not (_IS_WINDOWS and path.is_file()):
            raise
        reason = "is open in another program, or read-only: close it, or choose another name"
        raise PermissionError(errno.EACCES, reason) from None
