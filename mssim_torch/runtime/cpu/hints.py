"""Types for the annotations of code that Numba compiles. Numba itself ignores them."""

from typing import Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

# Flat arrays, which `simd.array_at` makes from addresses.
Floats: TypeAlias = NDArray[np.floating]
Integers: TypeAlias = NDArray[np.integer]
Real: TypeAlias = type[np.number]  # np.float32 or np.float64
Address: TypeAlias = int  # of memory, or of a compiled function


class Vector(Protocol):
    """Floats in a SIMD register, one in each *lane*. `simd.py` has its other operations."""

    def __add__(self, other: "Vector", /) -> "Vector": ...
    def __sub__(self, other: "Vector", /) -> "Vector": ...
    def __mul__(self, other: "Vector", /) -> "Vector": ...
    def __truediv__(self, other: "Vector", /) -> "Vector": ...
