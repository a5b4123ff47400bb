"""Writing a file so that it is either whole or not there."""

import errno
import os
import secrets
from pathlib import Path


def write_atomically(path: Path, content: bytes, overwrite: bool) -> None:
    """Write a draft, and only once it is whole on the disk give it the name `path`.

    Raises FileExistsError rather than replace a file, unless `overwrite`.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".mssim-{secrets.token_hex(8)}.part")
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
