"""Check the commands' numbers. It needs torch, which `limits.py` and the help must not."""

import math

from mssim_torch.cli.limits import BOUNDS
from mssim_torch.functional import checks


def check_numbers(**options: float | None) -> None:
    """Each that is given must be positive and finite, and within its bounds if it has any."""
    for name, value in options.items():
        if value is None:
            continue
        flag = "--" + name.replace("_", "-")
        checks.number(flag, value)
        low, high = BOUNDS.get(name, (0, math.inf))
        if not low <= value <= high:
            raise ValueError(f"{flag} must be from {low:g} to {high:g}, got {value!r}")
