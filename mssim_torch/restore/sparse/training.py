"""Learning coupled dictionaries from sharp images."""

import itertools
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from mssim_torch.functional import checks
from mssim_torch.kernels.pursuit import Rule
from mssim_torch.restore.images import Progress, as_batch, full_precision
from mssim_torch.restore.patches import all_patches, shuffled
from mssim_torch.restore.sparse.coupling import (
    ATOMS_PER_PATCH,
    centred,
    code,
    enlarge,
    shrink,
    turned,
)
from mssim_torch.restore.sparse.dictionary_file import CORE, SCALES, SIDE, Dictionaries
from mssim_torch.restore.sparse.ksvd import learn

_FLAT = 0.01  # the root mean square below which a patch has nothing to learn from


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
    """Learn dictionaries for `upscale_sparse` from sharp images, each `(H,W)` or `(C,H,W)`.

    The low dictionary comes from `iterations` rounds of K-SVD on up to `patches` patches,
    drawn by `seed` from the images in several sizes and orientations. The high-resolution one is
    the least-squares fit to their codes.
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
    if len(inputs) < atoms:
        raise ValueError(
            f"images hold {len(inputs)} patches with detail, and {atoms} atoms need as many"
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
    # Half precision is plenty, and the zero bits halve the file.
    high, linear = (
        torch.linalg.solve(gram, moments).half().float().contiguous().split([atoms, SIDE**2])
    )
    return Dictionaries(scale, features, low, high, linear)


def _examples(
    planes: list[Tensor], scale: int, count: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Low-resolution patches with the detail missing from their cores, in random order."""
    inputs = [torch.empty(0, SIDE**2, device="cpu")]
    details = [torch.empty(0, (CORE * scale) ** 2, device="cpu")]
    # Shrinking sharpens photographs, and hides their noise and compression.
    zooms = (1.0, 0.9, 0.8, 0.7, 0.6, 0.5, 0.42, 0.35)
    margin = (SIDE - CORE) // 2 * scale
    for plane in planes:
        for way, zoom in itertools.product(range(8), zooms):
            size = [int(side * zoom * (1 - way / 80)) // scale * scale for side in plane.shape[2:]]
            if min(size) < SIDE * scale:
                continue
            sharp = turned(F.interpolate(plane, size, mode="bicubic", antialias=True), way)
            small = shrink(sharp, scale)
            missing = (sharp - enlarge(small, scale))[0, 0, margin:-margin, margin:-margin]
            cores = missing.unfold(0, CORE * scale, scale).unfold(1, CORE * scale, scale)
            rows = centred(all_patches(small[0, 0], SIDE))
            busy = (rows.square().mean(1) > _FLAT**2).nonzero()[:, 0]
            drawn = busy[shuffled(len(busy), generator)[: count // (64 * len(planes)) + 1]]
            inputs.append(rows[drawn])
            details.append(cores[drawn // cores.shape[1], drawn % cores.shape[1]].flatten(1))
    order = shuffled(sum(map(len, inputs)), generator)
    return torch.cat(inputs)[order], torch.cat(details)[order]
