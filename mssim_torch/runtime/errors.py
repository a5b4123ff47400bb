"""What a backend raises when it cannot work."""


class UnavailableError(RuntimeError):
    """The backend is missing or broken on this machine."""


def summary(error: BaseException) -> str:
    """An error in one line, since compilers report theirs in pages."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip()] or [""]
    shown = lines[0] if len(lines) == 1 else f"{lines[0]} … {lines[-1]}"
    return f"{type(error).__name__}: {shown[:300]}"
