"""What a backend raises when it cannot work, and where a warning points."""

import inspect
import warnings

_LIBRARIES = ("mssim_torch", "torch", "torchmetrics")
unsettled_checks = 0  # a call during which this grows must be checked again the next time


class UnavailableError(RuntimeError):
    """The backend is missing or broken on this machine."""


class NotCoveredError(Exception):
    """A kernel does not take such a call. The message goes on from the backend's name."""


def summary(error: BaseException) -> str:
    """An error in one line, since compilers report theirs in pages."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip()] or [""]
    shown = lines[0] if len(lines) == 1 else f"{lines[0]} … {lines[-1]}"
    return f"{type(error).__name__}: {shown[:300]}"


def check_again() -> None:
    global unsettled_checks
    unsettled_checks += 1


def warn_the_caller(message: str) -> None:
    """Warn at the user's own line, however many calls lie between it and here."""
    check_again()
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)
