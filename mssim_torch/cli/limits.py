"""What the commands refuse before any work. `docs/command.md` lists these with the files' own."""

import math

MOST_ATOMS = 32_768  # their products with one another then fill 4.3 GB
MOST_RESAMPLES = 1_000_000
MOST_NOISE = 10  # times the file's range
_BOUNDS = {"strength": (0, 1e6), "data_range": (1e-30, 1e30), "sigma": (0, 50)}


def check_numbers(**options: float | None) -> None:
    for name, value in options.items():
        flag, (low, high) = "--" + name.replace("_", "-"), _BOUNDS.get(name, (0, math.inf))
        if value is not None and not 0 < value < math.inf:
            raise ValueError(f"{flag} must be positive and finite, got {value!r}")
        if value is not None and not low <= value <= high:
            raise ValueError(f"{flag} must be from {low:g} to {high:g}, got {value!r}")
