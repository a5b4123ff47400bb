"""Writing a file so that it is either whole or not there."""

import contextlib
import errno
import os
import secrets
import signal
import threading
from collections.abc import Iterator
from pathlib import Path


def write_atomically(path: Path, content: bytes, overwrite: bool) -> None:
    """Raises FileExistsError rather than replace a file, unless `overwrite`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".mssim-{secrets.token_hex(8)}.part")
    with _removed_if_terminated(draft):
        _write_through(draft, path, content, overwrite)


@contextlib.contextmanager
def _removed_if_terminated(draft: Path) -> Iterator[None]:
    """These signals end a process without running its `finally`. Others' handlers stay."""

    def terminate(number: int, _: object) -> None:
        draft.unlink(missing_ok=True)
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    may_handle = threading.current_thread() is threading.main_thread()
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    numbers = [each for each in numbers if may_handle and signal.getsignal(each) is signal.SIG_DFL]
    for number in numbers:
        signal.signal(number, terminate)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


def _write_through(draft: Path, path: Path, content: bytes, overwrite: bool) -> None:
    """Write `draft`, and only once it is whole on the disk give it the name `path`."""
    try:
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
        elif path.is_file():
            draft.chmod(path.stat().st_mode)
        draft.replace(path)
    except OSError as error:
        error.filename = str(path)
        raise
    finally:
        draft.unlink(missing_ok=True)
