"""Super-resolution: the detail that dictionaries predict, refined on similar patches."""

import math
from collections.abc import Callable
from functools import cache, lru_cache, partial
from importlib import resources
from os import PathLike

import torch
import torch.nn.functional as F
from torch import Tensor

from mssim_torch.functional import checks
from mssim_torch.functional.checks import DataRange
from mssim_torch.restore.bounds import contrast_of
from mssim_torch.restore.images import Progress, as_batch, full_precision, part_of
from mssim_torch.restore.noise.model import GivenModel
from mssim_torch.restore.patches import all_patches, in_tiles, overlap_add
from mssim_torch.restore.scaling import NoiseStd
from mssim_torch.restore.sparse import coupling
from mssim_torch.restore.sparse.coupling import enlarge, shrink, turned, turned_back
from mssim_torch.restore.sparse.denoise import denoise_sparse
from mssim_torch.restore.sparse.dictionary_file import CORE, SCALES, SIDE, WIDE_SIDE, Dictionaries
from mssim_torch.restore.sparse.polish import compromise
from mssim_torch.restore.sparse.refine import Pass
from mssim_torch.restore.sparse.rounds import Schedule, alternate
from mssim_torch.runtime.host import on_cpu_if_need_be
from mssim_torch.runtime.tensors import CPU, constant_tensor

# Bicubic interpolation, plus the detail that dictionaries predict from each patch.


def predicted(planes: Tensor, model: Dictionaries, backend: str) -> Tensor:
    """`(C, H, W)` planes in 0-1, each enlarged by itself."""
    method = _by_coupled_atoms if model.regressions is None else _by_regressions
    return method(planes[:, None], model, backend)[:, 0]


def back_projected(estimate: Tensor, observed: Tensor, steps: int) -> Tensor:
    """The estimate, changed smoothly until it shrinks to what was observed. Both have four axes.

    A step adds the enlarged residual r, and leaves r - A·r·Bᵀ of it, where A and B enlarge and then
    shrink along one axis. So all steps add a polynomial in A and B, which takes two products.
    """
    scale = estimate.shape[-1] // observed.shape[-1]
    down, across = (
        _enlarged_powers(length, scale, steps, estimate.dtype, estimate.device)
        for length in observed.shape[2:]
    )
    binomials = tuple((-1.0) ** k * math.comb(steps, k + 1) for k in range(steps))
    factors = constant_tensor(binomials, estimate.dtype, estimate.device)[:, None, None]
    residual = (observed - shrink(estimate, scale))[:, :, None] * factors
    return estimate + down.flatten(1) @ (residual @ across.permute(1, 2, 0)).flatten(2, 3)


@lru_cache(8)
def _enlarged_powers(
    length: int, scale: int, count: int, dtype: torch.dtype, device: torch.device
) -> Tensor:
    """`(scale · length, count, length)`: each power of A from the 0th, and then an enlargement."""
    enlarging = coupling.resizing(length, scale * length, torch.float64, CPU)
    there_and_back = coupling.resizing(scale * length, length, torch.float64, CPU) @ enlarging
    powers = [enlarging @ there_and_back.matrix_power(k) for k in range(count)]
    return torch.stack(powers, 1).to(dtype).to(device)


def _by_regressions(observed: Tensor, model: Dictionaries, backend: str) -> Tensor:
    """A linear map for each atom, as in A+ (Timofte, De Smet and Van Gool 2014)."""
    assert model.regressions is not None
    features, low, table = (m.to(observed) for m in (model.features, model.low, model.regressions))
    places = torch.arange(WIDE_SIDE**2, dtype=torch.int32, device=observed.device)

    def detail(patches: Tensor) -> Tensor:
        atoms = coupling.best_atoms(patches, features, low, backend).int()
        # A weighted sum of the table's rows is the product with the atom's matrix, without a copy.
        rows = atoms[:, None] * WIDE_SIDE**2 + places
        return F.embedding_bag(rows, table.flatten(0, 1), per_sample_weights=patches, mode="sum")

    return _with_detail(observed, model.scale, WIDE_SIDE, 1, detail)


def _by_coupled_atoms(observed: Tensor, model: Dictionaries, backend: str) -> Tensor:
    """The paper's Algorithm 3, and then its global step."""
    matrices = model.features, model.low, model.high, model.linear
    features, low, high, linear = (matrix.to(observed) for matrix in matrices)

    def detail(patches: Tensor) -> Tensor:
        return coupling.code(patches, features, low, backend).decode(high).addmm_(patches, linear)

    estimate = _with_detail(observed, model.scale, SIDE, CORE, detail)
    degrade = partial(coupling.shrink_by_products, scale=model.scale)
    return compromise(estimate, observed, weight=1.0, operator=degrade, steps=2, backend=backend)


def _with_detail(
    observed: Tensor, scale: int, side: int, core: int, detail: Callable[[Tensor], Tensor]
) -> Tensor:
    """`detail` maps patches of that side, in rows, to what their cores lack."""
    # Every pixel lies in the core of core² patches.
    padded = F.pad(observed, (side // 2 + core // 2,) * 4, "replicate")[:, 0]
    estimate = enlarge(observed, scale)
    for way in range(8):  # each symmetry picks other atoms, and their errors average out
        windows = all_patches(turned(padded, way), side)
        cores = detail(coupling.centred(windows)).view(*windows.shape[:3], core * scale, -1)
        total = F.pad(overlap_add(cores, scale), [(1 - core) * scale] * 4)  # which cuts the rim off
        estimate.add_(turned_back(total[:, None], way), alpha=1 / (8 * core**2))
    return back_projected(estimate, observed, 3)


_TILE = 192  # pixels a side of the small image, which bounds the memory
_MARGIN = 12  # by which tiles overlap, so that no seam shows
_PLANES_AT_ONCE = 12  # on a device, where few launches matter more than the cache
# By scale: the first and the last level, as shares of the image's contrast. Chosen on crops of
# LIVE's references.
_LEVELS = {2: (0.08, 0.02), 3: (0.1, 0.035), 4: (0.12, 0.045)}
_PASS = Pass(1, side=5, stride=4, group_size=32)
_ROUNDS = 8
_PROJECTIONS = 5  # in each round


@cache
def _shipped(scale: int) -> Dictionaries:
    packed = resources.files("mssim_torch.restore.sparse") / "dictionaries" / f"x{scale}.npz"
    with resources.as_file(packed) as path:  # the package may be a zip file
        return Dictionaries.load(path)


@on_cpu_if_need_be
@full_precision
def upscale_sparse(
    image: Tensor,
    scale: int,
    *,
    dictionaries: Dictionaries | str | PathLike[str] | None = None,
    refine: bool | None = None,
    noise_std: NoiseStd = None,
    noise_model: GivenModel = None,
    data_range: DataRange = None,
    progress: Progress = None,
    backend: str = "auto",
) -> Tensor:
    """Enlarge, adding the detail that a dictionary predicts from each patch.

    Args:
        image: `(H,W)`, `(C,H,W)` or `(N,C,H,W)`, taken to be shrunk by antialiased bicubic
            filtering. The result has its dtype, and no graph.
        scale: 2, 3 or 4.
        dictionaries: your own `Dictionaries`, or their file. None takes the package's.
        refine: add rounds over similar patches, which sharpen edges and take up to twice as long.
            None does so unless the dictionaries are of version 1.
        noise_std, noise_model: as for `denoise_tv`, of noise to remove first. With neither, the
            image is taken to be clean.
        data_range, progress, backend: as for `denoise_tv`.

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
    refine = model.regressions is not None if refine is None else refine
    checks.flag("refine", refine)
    batch = as_batch("image", image)
    unit = batch.ranges(data_range)
    small = batch.pixels / unit
    if noise_std is not None or noise_model is not None:
        clean = denoise_sparse(
            batch.pixels,
            noise_std=noise_std,
            noise_model=noise_model,
            data_range=unit.expand_as(batch.pixels[..., :1, :1]),
            progress=part_of(progress, 0, 2),
            backend=backend,
        )
        small = clean / unit
        progress = part_of(progress, 1, 2)
    contrasts = [contrast_of(each, 1) for each in small] if refine else []

    def solve(tile: Tensor, advance: Progress) -> Tensor:
        # A CPU is quickest on what fits its cache, and a GPU in few launches.
        chunks = tile.flatten(0, 1).split(1 if tile.is_cpu else _PLANES_AT_ONCE)
        steps = len(chunks) + len(contrasts)
        planes = []
        for done, chunk in enumerate(chunks, 1):
            planes.append(predicted(chunk, model, backend))
            if advance:
                advance(done, steps)
        large = torch.cat(planes).unflatten(0, tile.shape[:2])
        for index, contrast in enumerate(contrasts):
            large[index] += _refinement(large[index], tile[index], contrast, backend)
            if advance:
                advance(len(chunks) + index + 1, steps)
        return large

    enlarged = in_tiles(solve, small, _TILE, _MARGIN, progress, scale)
    return batch.like_original(enlarged.mul_(unit))


def _refinement(large: Tensor, small: Tensor, contrast: float, backend: str) -> Tensor:
    """What the rounds add to one `(C, H, W)` image. Of three channels they take the brightness."""
    if len(small) == 3:
        return _refinement(large.mean(0, True), small.mean(0, True), contrast, backend)
    if len(small) > 1:
        pairs = zip(large.split(1), small.split(1), strict=True)
        return torch.cat([_refinement(*pair, contrast, backend) for pair in pairs])
    first, last = _LEVELS[large.shape[-1] // small.shape[-1]]
    schedule = Schedule(first * contrast, last * contrast, _ROUNDS, contrast, None, _PASS)

    def agree(z: Tensor, _: float) -> Tensor:
        return back_projected(z[None], small[None], _PROJECTIONS)[0]

    return agree(alternate(large, agree, schedule, 0, backend, None), schedule.last) - large
