"""Super-resolution with coupled dictionaries (Algorithm 3)."""

from functools import cache, partial
from importlib import resources
from os import PathLike

import torch
import torch.nn.functional as F
from torch import Tensor

from mssim_torch.functional import checks
from mssim_torch.functional.checks import DataRange
from mssim_torch.restore.images import Progress, as_batch, full_precision
from mssim_torch.restore.patches import all_patches, overlap_add
from mssim_torch.restore.sparse.coupling import centred, code, enlarge, shrink, turned, turned_back
from mssim_torch.restore.sparse.dictionary_file import CORE, SCALES, SIDE, Dictionaries
from mssim_torch.restore.sparse.reconstruct import compromise
from mssim_torch.restore.tiling import in_tiles
from mssim_torch.runtime.host import on_cpu_for_numba

_TILE = 192  # pixels a side of the small image, which bounds the memory
_MARGIN = 12  # by which tiles overlap, so that no seam shows
_PLANES_AT_ONCE = 12  # on a device, where few launches matter more than the cache


@cache
def _shipped(scale: int) -> Dictionaries:
    packed = resources.files("mssim_torch.restore.sparse") / "dictionaries" / f"x{scale}.npz"
    with resources.as_file(packed) as path:  # the package may be a zip file
        return Dictionaries.load(path)


@on_cpu_for_numba
@full_precision
def upscale_sparse(
    image: Tensor,
    scale: int,
    *,
    dictionaries: Dictionaries | str | PathLike[str] | None = None,
    data_range: DataRange = None,
    progress: Progress = None,
    backend: str = "auto",
) -> Tensor:
    """Enlarge by 2, 3 or 4, adding the detail that each patch's sparse code predicts.

    Args:
        image: `(H,W)`, `(C,H,W)` or `(N,C,H,W)`. The result has its dtype, and no graph.
        dictionaries: your own, or their file. None takes those that ship with the package.
        progress: called with the steps done and their total.
        backend: "auto", "eager", "numba" or "triton".

    Example:
        >>> upscale_sparse(torch.rand(3, 16, 20), 2).shape
        torch.Size([3, 32, 40])
    """
    checks.one_of("scale", checks.integer("scale", scale), SCALES)
    checks.backend(backend)
    if isinstance(dictionaries, str | PathLike):
        dictionaries = Dictionaries.load(dictionaries)
    model = _shipped(int(scale)) if dictionaries is None else dictionaries
    if not isinstance(model, Dictionaries):
        raise TypeError(f"dictionaries must be Dictionaries or a path, got {type(model).__name__}")
    if model.scale != scale:
        raise ValueError(f"dictionaries were trained for scale {model.scale}, but scale is {scale}")
    batch = as_batch("image", image)
    unit = batch.ranges(data_range)

    def solve(tile: Tensor, advance: Progress) -> Tensor:
        planes = tile.flatten(0, 1)
        # A CPU is quickest on what fits its cache, and a GPU in few launches.
        chunks = planes.split(1 if tile.is_cpu else _PLANES_AT_ONCE)
        results = []
        for done, chunk in enumerate(chunks, 1):
            results.append(_upscale_planes(chunk, model, backend))
            if advance:
                advance(done, len(chunks))
        return torch.cat(results).unflatten(0, tile.shape[:2])

    enlarged = in_tiles(solve, batch.pixels / unit, _TILE, _MARGIN, progress, scale)
    return batch.like_original(enlarged.mul_(unit))


def _upscale_planes(planes: Tensor, model: Dictionaries, backend: str) -> Tensor:
    """Bicubic interpolation, plus the detail that the dictionaries predict."""
    scale = model.scale
    observed = planes[:, None]
    features, low, high, linear = (
        m.to(planes) for m in (model.features, model.low, model.high, model.linear)
    )
    # Every pixel lies in the core of CORE² patches.
    padded = F.pad(observed, (SIDE // 2 + CORE // 2,) * 4, "replicate")[:, 0]
    edge = (CORE - 1) * scale
    estimate = enlarge(observed, scale)
    for way in range(8):  # each symmetry picks other atoms, and their errors average out
        windows = all_patches(turned(padded, way), SIDE)
        patches = centred(windows)
        detail = code(patches, features, low, backend).decode(high).addmm_(patches, linear)
        total = overlap_add(detail.view(*windows.shape[:3], CORE * scale, CORE * scale), scale)
        estimate.add_(
            turned_back(total[:, None, edge:-edge, edge:-edge], way), alpha=1 / (8 * CORE**2)
        )
    # The paper starts its global step from the least-squares solution.
    for _ in range(3):
        estimate += enlarge(observed - shrink(estimate, scale), scale)
    degrade = partial(shrink, scale=scale)
    best = compromise(estimate, observed, weight=1.0, operator=degrade, steps=2, backend=backend)
    return best[:, 0]
