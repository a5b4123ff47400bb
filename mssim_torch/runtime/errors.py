"""What a backend raises when it cannot work, and where a warning points."""

import inspect
import warnings

_LIBRARIES = ("mssim_torch", "torch", "torchmetrics")
warnings_given = 0  # a call that warns must not be remembered as one that needs no checks


class UnavailableError(RuntimeError):
    """The backend is missing or broken on this machine."""


def summary(error: BaseException) -> str:
    """An error in one line, since compilers report theirs in pages."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip()] or [""]
    shown = lines[0] if len(lines) == 1 else f"{lines[0]} … {lines[-1]}"
    return f"{type(error).__name__}: {shown[:300]}"


def warn_the_caller(message: str) -> None:
    """Warn at the user's own line, however many calls lie between it and here."""
    global warnings_given
    warnings_given += 1
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)
