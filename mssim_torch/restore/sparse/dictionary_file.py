"""Coupled dictionaries for upscaling, and their file: a NumPy `.npz` archive with no pickle."""

import io
import zipfile
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from mssim_torch._atomic_write import write_atomically
from mssim_torch.functional import checks

SIDE = 5  # of a low-resolution patch
CORE = 3  # the low-resolution pixels at its centre, each way, for which it predicts detail
WIDE_SIDE = 7  # of the patch around it that an atom's regression sees
SCALES = (2, 3, 4)
_ARRAYS = {  # in each version of the file
    1: ("features", "low", "high", "linear"),
    2: ("features", "low", "high", "linear", "regressions"),
}
_LARGEST_FILE = 2**28


@dataclass(frozen=True, eq=False)
class Dictionaries:
    """What `train_dictionaries` learns for one `scale`.

    A patch p of 25 values, less its mean, is coded as `p @ features ≈ c @ low`. The detail that
    bicubic interpolation misses in the patch's central 3×3 pixels is then `p @ linear + c @ high`.

    `regressions` predict better, and are used instead where they are present. With k the one atom
    that fits p best, and q the 7×7 patch around p less its mean, the detail in the central pixel
    is `q @ regressions[k]`.
    """

    scale: int
    features: Tensor  # (25, 25)
    low: Tensor  # (K, 25)
    high: Tensor  # (K, 9·scale²)
    linear: Tensor  # (25, 9·scale²)
    regressions: Tensor | None = None  # (K, 49, scale²)

    def __post_init__(self) -> None:
        checks.one_of("scale", self.scale, SCALES)
        atoms = max(len(self.low), 1)
        size = SIDE**2
        detail = (CORE * self.scale) ** 2
        shapes = {
            "features": (size, size),
            "low": (atoms, size),
            "high": (atoms, detail),
            "linear": (size, detail),
            "regressions": (atoms, WIDE_SIDE**2, self.scale**2),
        }
        for name in _ARRAYS[self._version()]:
            matrix = getattr(self, name)
            if matrix.shape != (shape := shapes[name]):
                raise ValueError(f"{name} must have shape {shape}, got {tuple(matrix.shape)}")
            checks.finite(name, matrix)

    def _version(self) -> int:
        return 1 if self.regressions is None else 2

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write `path` whole or not at all. One that exists is replaced only with `overwrite`."""
        version = self._version()
        arrays = {name: _compact(getattr(self, name)) for name in _ARRAYS[version]}
        file = io.BytesIO()
        np.savez_compressed(file, format_version=version, scale=self.scale, **arrays)  # type: ignore[arg-type]
        write_atomically(Path(path), file.getvalue(), overwrite)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Dictionaries":
        """Read the `path` that `save` wrote. A damaged or newer file raises `ValueError`."""
        with Path(path).open("rb") as file:
            try:
                with zipfile.ZipFile(file) as archive:
                    if sum(member.file_size for member in archive.infolist()) > _LARGEST_FILE:
                        raise ValueError(f"it unpacks to more than {_LARGEST_FILE:,} bytes")

                    def array(name: str) -> np.ndarray:
                        return np.load(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)

                    version = int(array("format_version"))
                    if version in _ARRAYS:
                        matrices = [
                            torch.from_numpy(array(name).astype(np.float32))
                            for name in _ARRAYS[version]
                        ]
                        return cls(int(array("scale")), *matrices)
            except Exception as error:  # zip, zlib and NumPy report damage with many types
                raise ValueError(f"{path} is damaged or not a dictionary file: {error}") from error
        raise ValueError(
            f"{path} has format version {version}, and this release reads 1 and 2: "
            "a newer file needs a newer mssim_torch"
        )


def _compact(matrix: Tensor) -> np.ndarray:
    """In half precision, if that loses nothing."""
    single = matrix.detach().cpu().float()
    return (single.half() if torch.equal(single.half().float(), single) else single).numpy()
