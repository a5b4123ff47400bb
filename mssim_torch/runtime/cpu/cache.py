"""Compiled code on disk: the folders that it is kept in, and the entries in them."""

import contextlib
import hashlib
import pickle
import secrets
import sys
import warnings
from collections.abc import Iterator
from functools import cache
from importlib import resources
from pathlib import Path
from types import FunctionType
from typing import TYPE_CHECKING, NamedTuple

import llvmlite
import numba
from numba.core.base import BaseContext
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps
from numba.core.typing import Signature
from numba.misc.appdirs import AppDirs

from mssim_torch._atomic_write import write_atomically

# Where compiled code is kept: the folders that Numba would choose, and in its order.
#
# Numba passes over a folder that it cannot write to. Here such a folder is still read, so a cache
# that was warmed while an image was built serves a locked container.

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


# Numba's own cache is an index and a data file, which a kill can leave pointing at another
# processor's code. Here an entry is one file, renamed into place, whose name holds all that its
# code depends on and whose content proves that it is whole.

if TYPE_CHECKING:
    from importlib.resources.abc import Traversable  # not in Python 3.10

# The settings of Numba that change the code.
_SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT")
_SEAL_BYTES = hashlib.sha256().digest_size

_not_kept: list[str] = []  # the entries that were compiled with no folder to write to


class Entry:
    """One function's place in the cache, with the two methods that Numba's compiler calls."""

    def __init__(self, function: FunctionType, target_context: BaseContext) -> None:
        depends_on = (
            function.__module__,
            function.__qualname__,
            target_context.codegen().magic_tuple(),  # the target, processor and features
            (sys.implementation.cache_tag, numba.__version__, llvmlite.__version__),
            [repr(getattr(numba.config, name, None)) for name in _SETTINGS],
            _fingerprint(),
        )
        self._key = repr(depends_on).encode()
        self._name = f"{function.__name__}-{hashlib.sha256(self._key).hexdigest()[:24]}.nbc"

    def _seal(self, payload: bytes) -> bytes:
        return hashlib.sha256(self._key + payload).digest()

    def load_overload(self, _: Signature, target_context: BaseContext) -> CompileResult | None:
        """Unlike Numba's, it does not import the compiler's back end, which takes half a second."""
        for folder in cache_folders().readable():
            with contextlib.suppress(Exception):  # a missing or damaged entry is compiled again
                content = (folder / self._name).read_bytes()
                seal = content[:_SEAL_BYTES]
                payload = content[_SEAL_BYTES:]
                if seal == self._seal(payload):
                    return CompileResult._rebuild(target_context, *pickle.loads(payload))
        return None

    def save_overload(self, _: Signature, compiled: CompileResult) -> None:
        folder = cache_folders().writable
        if folder is None:
            _not_kept.append(self._name)
            return
        with contextlib.suppress(Exception):  # a full disk only costs the next start its time
            if not compiled.library.has_dynamic_globals:
                payload = dumps(compiled._reduce())
                write_atomically(folder / self._name, self._seal(payload) + payload, overwrite=True)


def warn_if_not_kept() -> None:
    """Once, if something has been compiled that the next process must compile again."""
    if _not_kept:
        _warn_once()


@cache
def _warn_once() -> None:
    warnings.warn(
        "mssim_torch has no folder to keep its compiled kernels in, so each process compiles them "
        "again for some seconds. Set NUMBA_CACHE_DIR to a writable folder, or run your loss once "
        "while the package's own folder can be written to.",
        RuntimeWarning,
        stacklevel=2,
    )


@cache
def _fingerprint() -> str:
    """Of all the sources that hold a kernel's callees and constants."""
    package = resources.files("mssim_torch")
    sources = b"".join([*_sources(package / "kernels"), *_sources(package / "runtime" / "cpu")])
    if not sources:  # an entry could then outlive the code that it was compiled from
        raise FileNotFoundError("mssim_torch has no source files")
    return hashlib.sha256(sources).hexdigest()


def _sources(folder: "Traversable") -> Iterator[bytes]:
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.name.endswith(".py"):
            yield entry.read_bytes()
        elif entry.name in ("cpu", "ssim"):
            yield from _sources(entry)
