"""The one-line error for an optional dependency that is not installed."""

import contextlib
from collections.abc import Iterator


@contextlib.contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        if (error.name or "").startswith("mssim_torch") or "mssim_torch[" in str(error):
            raise
        message = f'{error.name} is not installed: pip install "mssim_torch[{extra}]"'
        raise ModuleNotFoundError(message, name=error.name) from None
