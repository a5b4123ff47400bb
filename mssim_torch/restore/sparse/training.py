"""Learning coupled dictionaries from sharp images."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from mssim_torch.functional import checks
from mssim_torch.kernels.pursuit import Rule
from mssim_torch.restore.images import Progress, as_batch, full_precision
from mssim_torch.restore.patches import all_patches, shuffled
from mssim_torch.restore.sparse.coupling import (
    ATOMS_PER_PATCH,
    best_atoms,
    centred,
    code,
    enlarge,
    shrink,
    turned,
)
from mssim_torch.restore.sparse.dictionary_file import CORE, SCALES, SIDE, WIDE_SIDE, Dictionaries
from mssim_torch.restore.sparse.ksvd import learn

_FLAT = 0.01  # the root mean square below which a patch has nothing to learn from
# Shrinking sharpens photographs, and hides their noise and compression.
_ZOOMS = (1.0, 0.9, 0.8, 0.7, 0.6, 0.5, 0.42, 0.35)
_VIEWS = 8 * len(_ZOOMS)
_MORE_FOR_REGRESSIONS = 16  # times `patches`: each atom has 49 factors for each pixel to fit
_PATCHES_PER_ATOM = 16  # with fewer, an atom only copies its examples
_RIDGE = 0.3  # draws an atom's regression towards the common one, in patches of mean energy


class _View(NamedTuple):
    """A sharp image in one size and orientation."""

    small: Tensor  # (H, W)
    missing: Tensor  # what bicubic interpolation of `small` misses


@full_precision
def train_dictionaries(
    images: Sequence[Tensor],
    scale: int,
    *,
    atoms: int = 1024,
    patches: int = 400_000,
    iterations: int = 20,
    data_range: float | None = None,
    seed: int = 0,
    progress: Progress = None,
    backend: str = "auto",
) -> Dictionaries:
    """Learn dictionaries for `upscale_sparse` from sharp `images`, each `(H,W)` or `(C,H,W)`.

    The low dictionary comes from K-SVD on patches of the images in several sizes and orientations.
    The high-resolution one is the least-squares fit to their codes. Each atom's regression is then
    fitted to the patches that it suits best, of up to 16 times as many.

    Args:
        scale: 2, 3 or 4.
        atoms: the dictionary's size. Each needs at least 16 patches.
        patches, seed: the most to learn from, and what draws them.
        iterations: rounds of K-SVD.
        data_range, progress, backend: as for `denoise_tv`.
    """
    checks.one_of("scale", checks.integer("scale", scale), SCALES)
    for name, value in (("atoms", atoms), ("patches", patches), ("iterations", iterations)):
        checks.integer(name, value)
    checks.backend(backend)
    generator = torch.Generator().manual_seed(checks.integer("seed", seed, 0))
    batches = [as_batch("images", image) for image in images]
    planes = [
        p
        for b in batches
        for p in (b.pixels / b.ranges(data_range)).mean(1, True).float().cpu().split(1)
    ]
    inputs, details = _examples(planes, scale, patches, generator)
    if len(inputs) < _PATCHES_PER_ATOM * atoms:
        raise ValueError(
            f"atoms must be at most {len(inputs) // _PATCHES_PER_ATOM}, got {atoms}: each needs "
            f"{_PATCHES_PER_ATOM} patches with detail, and there are {len(inputs)}. Give more "
            "images, or allow more patches"
        )

    # Half-way whitening, or the pursuit would look at little but each patch's slope.
    values, vectors = torch.linalg.eigh(inputs.T.double().cov())
    features = (vectors * (values / values[-1]).clamp_min(1e-3) ** -0.25 @ vectors.T).float()
    signals = inputs @ features
    start = signals[shuffled(len(signals), generator)[:atoms]]
    low = learn(
        signals[: patches // 2],
        start,
        Rule(0.0, min(ATOMS_PER_PATCH, atoms), backend=backend),
        iterations,
        generator,
        progress,
    )

    codes = code(inputs, features, low, backend)
    size = atoms + SIDE**2
    gram = details.new_zeros(size, size, dtype=torch.float64)
    moments = gram.new_zeros(size, details.shape[1])
    for chosen, weights, rows, goals in zip(
        *[t.split(8192) for t in (*codes, inputs, details)], strict=True
    ):
        terms = torch.cat(
            [rows.new_zeros(len(rows), atoms).scatter_add_(1, chosen.long(), weights), rows], 1
        )
        gram += terms.T @ terms
        moments += terms.T @ goals
    gram.diagonal().add_(0.01 * gram.diagonal()[:atoms].mean())  # rare atoms would fit their noise
    # Half precision is plenty, and halves the file.
    high, linear = (
        torch.linalg.solve(gram, moments).half().float().contiguous().split([atoms, SIDE**2])
    )
    count = _MORE_FOR_REGRESSIONS * patches // len(planes)
    sums = sum(_sums(plane, scale, features, low, count, generator, backend) for plane in planes)
    assert isinstance(sums, Tensor)
    return Dictionaries(scale, features, low, high, linear, _regressions(sums))


def _examples(
    planes: list[Tensor], scale: int, count: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Low-resolution patches with the detail missing from their cores, in random order."""
    inputs = [torch.empty(0, SIDE**2, device="cpu")]
    details = [torch.empty(0, (CORE * scale) ** 2, device="cpu")]
    for plane in planes:
        for view in _views(plane, scale, SIDE):
            rows, cores = _drawn(view, SIDE, CORE, count // len(planes), generator)
            inputs.append(rows)
            details.append(cores)
    order = shuffled(sum(map(len, inputs)), generator)
    return torch.cat(inputs)[order], torch.cat(details)[order]


def _views(plane: Tensor, scale: int, side: int) -> Iterator[_View]:
    """Those that hold a patch of that side."""
    for way, zoom in itertools.product(range(8), _ZOOMS):
        size = [int(each * zoom * (1 - way / 80)) // scale * scale for each in plane.shape[2:]]
        if min(size) >= side * scale:
            sharp = turned(F.interpolate(plane, size, mode="bicubic", antialias=True), way)
            # As in a file. Without that noise, regressions would lean on the faintest detail.
            small = shrink(sharp, scale).mul_(255).round_().div_(255)
            yield _View(small[0, 0], (sharp - enlarge(small, scale))[0, 0])


def _drawn(
    view: _View, side: int, core: int, count: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """The view's share of `count` patches that are not flat, and the detail in their cores."""
    scale = len(view.missing) // len(view.small)
    margin = (side - core) // 2 * scale
    cores = all_patches(view.missing[margin:-margin, margin:-margin], core * scale, scale)
    rows = centred(all_patches(view.small, side))
    busy = (rows.square().mean(1) > _FLAT**2).nonzero()[:, 0]
    drawn = busy[shuffled(len(busy), generator)[: count // _VIEWS + 1]]
    return rows[drawn], cores[drawn // cores.shape[1], drawn % cores.shape[1]].flatten(1)


def _sums(
    plane: Tensor,
    scale: int,
    features: Tensor,
    low: Tensor,
    count: int,
    generator: torch.Generator,
    backend: str,
) -> Tensor:
    """For each atom, Σ eᵀe over its examples e: a wide patch, its detail and a 1 in one row."""
    size = WIDE_SIDE**2
    examples = [torch.empty(0, size + scale**2, device="cpu")]
    for view in _views(plane, scale, WIDE_SIDE):
        examples.append(torch.cat(_drawn(view, WIDE_SIDE, 1, count, generator), 1))
    rows = F.pad(torch.cat(examples), (0, 1), value=1.0)
    atoms, order = best_atoms(rows[:, :size], features, low, backend).sort(stable=True)
    members = (rows[own] for own in order.split(atoms.bincount(minlength=len(low)).tolist()))
    return torch.stack([(own.T @ own).double() for own in members])


def _regressions(sums: Tensor) -> Tensor:
    """Least squares for each atom. One with few examples keeps near the regression of all."""
    size = WIDE_SIDE**2
    gram = sums[:, :size, :size]
    moments = sums[:, :size, size:-1]
    mean_energy = gram.sum(0).trace() / sums[:, -1, -1].sum().clamp_min(1)
    ridge = _RIDGE * max(float(mean_energy), _FLAT**2)
    stiffening = ridge * torch.eye(size, dtype=sums.dtype, device="cpu")
    common = torch.linalg.solve(gram.sum(0) + stiffening, moments.sum(0))
    own = torch.linalg.solve(gram + stiffening, moments + ridge * common)
    return own.half().float().contiguous()
