"""What upscaling and its training must do alike: resize, turn, and code a patch."""

import torch
import torch.nn.functional as F
from torch import Tensor

from mssim_torch.kernels.pursuit import Codes, Rule
from mssim_torch.restore.sparse.dictionary_file import SIDE, WIDE_SIDE
from mssim_torch.restore.sparse.omp import encode, make_rule

ATOMS_PER_PATCH = 3


def shrink(images: Tensor, scale: int) -> Tensor:
    """DH of the paper: bicubic with antialiasing, as super-resolution benchmarks use."""
    size = [side // scale for side in images.shape[2:]]
    return F.interpolate(images, size, mode="bicubic", antialias=True)


def resizing(length: int, new_length: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The matrix of `shrink` or `enlarge` along one axis."""
    identity = torch.eye(length, dtype=dtype, device=device)[None, None]
    return F.interpolate(identity, (new_length, length), mode="bicubic", antialias=True)[0, 0]


def shrink_by_products(images: Tensor, scale: int) -> Tensor:
    """`shrink` with a gradient that repeats exactly. On CUDA, that of `interpolate` does not."""
    down, across = (resizing(n, n // scale, images.dtype, images.device) for n in images.shape[2:])
    return down @ images @ across.T


def enlarge(images: Tensor, scale: int) -> Tensor:
    size = [side * scale for side in images.shape[2:]]
    return F.interpolate(images, size, mode="bicubic", antialias=True)  # Keys' kernel, a = -0.5


def turned(planes: Tensor, way: int) -> Tensor:
    """One of the square's eight symmetries."""
    return (planes.mT if way & 4 else planes).rot90(way & 3, (-2, -1))


def turned_back(planes: Tensor, way: int) -> Tensor:
    planes = planes.rot90(-(way & 3), (-2, -1))
    return planes.mT if way & 4 else planes


def centred(patches: Tensor) -> Tensor:
    """`(..., side, side)` patches as rows, each less its mean."""
    rows = patches.reshape(-1, patches.shape[-1] ** 2)
    return rows - rows.mean(1, True)


def code(patches: Tensor, features: Tensor, low: Tensor, backend: str) -> Codes:
    rule = make_rule(low.shape, max_atoms=ATOMS_PER_PATCH, criterion="ssim", backend=backend)
    return encode(patches @ features, low, rule)


def best_atoms(wide_patches: Tensor, features: Tensor, low: Tensor, backend: str) -> Tensor:
    """For each row of a wide patch, the index of the atom that fits its middle best."""
    rim = (WIDE_SIDE - SIDE) // 2
    middles = wide_patches.unflatten(1, (WIDE_SIDE, WIDE_SIDE))[:, rim:-rim, rim:-rim]
    return encode(centred(middles) @ features, low, Rule(0.0, 1, backend=backend)).atoms[:, 0]
