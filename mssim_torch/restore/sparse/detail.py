"""Bicubic interpolation, plus the detail that dictionaries predict from each patch."""

from collections.abc import Callable
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from mssim_torch.restore.patches import all_patches, overlap_add
from mssim_torch.restore.sparse import coupling
from mssim_torch.restore.sparse.coupling import enlarge, shrink, turned, turned_back
from mssim_torch.restore.sparse.dictionary_file import CORE, SIDE, WIDE_SIDE, Dictionaries
from mssim_torch.restore.sparse.reconstruct import compromise


def predicted(planes: Tensor, model: Dictionaries, backend: str) -> Tensor:
    """`(C, H, W)` planes in 0-1, each enlarged by itself."""
    method = _by_coupled_atoms if model.regressions is None else _by_regressions
    return method(planes[:, None], model, backend)[:, 0]


def back_projected(estimate: Tensor, observed: Tensor, steps: int) -> Tensor:
    """The estimate, changed smoothly until it shrinks to what was observed. Both have four axes."""
    scale = estimate.shape[-1] // observed.shape[-1]
    for _ in range(steps):
        estimate = estimate + enlarge(observed - shrink(estimate, scale), scale)
    return estimate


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
