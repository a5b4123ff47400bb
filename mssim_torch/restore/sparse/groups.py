"""A second pass that codes similar patches together, with a first result as its pilot.

It is the collaborative Wiener filter of Dabov, Foi, Katkovnik and Egiazarian (2007).
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from mssim_torch.restore.sparse.patches import all_patches, dct_matrix, overlap_add

_STRIDE, _SIDE, _GROUP, _SEARCH = 4, 8, 16, 13
_NOISE_POWER = 0.8  # below the true 1, since the pilot has lost some of the signal's
_GROUPS_AT_ONCE = 1024
SMALLEST_SIDE = _SIDE + _STRIDE  # enough patches to fill a group
REACH = _SEARCH + _SIDE


def filter_groups(noisy: Tensor, pilot: Tensor) -> Tensor:
    """Denoise `(C, H, W)` planes with noise of σ 1. Patches are matched on the first plane."""
    height, width = noisy.shape[1:]
    spare = (0, -width % _STRIDE, 0, -height % _STRIDE)
    noisy, pilot = F.pad(noisy, spare, "reflect"), F.pad(pilot, spare, "reflect")
    members = _similar_patches(pilot[0])
    within, across = torch.kron(*[dct_matrix(_SIDE, noisy)] * 2), dct_matrix(_GROUP, noisy)
    taper = torch.kaiser_window(_SIDE, False, 2.0).to(noisy)
    taper, results = taper[:, None] * taper, []
    for plane, guide in zip(noisy, pilot, strict=True):
        grid = all_patches(plane, _SIDE).shape[:2]
        level = plane.mean()  # or shrinkage would pull towards black
        spectra, guides = (
            all_patches(p - level, _SIDE).reshape(-1, _SIDE**2) @ within.T for p in (plane, guide)
        )
        sums, totals = torch.zeros_like(spectra), spectra.new_zeros(len(spectra))
        for chunk in members.split(_GROUPS_AT_ONCE):
            rows, shape = chunk.T.flatten(), (_GROUP, len(chunk), -1)
            power = (across @ guides.index_select(0, rows).view(_GROUP, -1)).square_()
            gain = power.div_(power + _NOISE_POWER).view(shape)
            weight = 1 / gain.square().sum(0).sum(1).clamp_min_(1)
            coded = (across @ spectra.index_select(0, rows).view(_GROUP, -1)).view(shape)
            coded = across.T @ coded.mul_(gain).mul_(weight[:, None]).view(_GROUP, -1)
            sums.index_add_(0, rows, coded.view(len(rows), -1))
            totals.index_add_(0, rows, weight.repeat(_GROUP))
        patches = (sums @ (within * taper.flatten())).view(*grid, _SIDE, _SIDE)
        cover = F.conv_transpose2d(totals.view(1, *grid), taper[None, None])[0]
        results.append(overlap_add(patches) / cover + level)
    return torch.stack(results)[:, :height, :width]


def _similar_patches(plane: Tensor) -> Tensor:
    """For every fourth patch each way, the numbers of the nearest ones around it, itself first."""
    (height, width), span = plane.shape, 2 * _SEARCH + 1
    far = F.pad(plane, (_SEARCH,) * 4, value=1e15)
    distances = []
    for down in range(span):
        shifted = far[down : down + height].unfold(1, width, 1).transpose(0, 1)
        cells = sum((shifted[:, i::_STRIDE] - plane[i::_STRIDE]).square_() for i in range(_STRIDE))
        cells = torch.as_tensor(cells).unflatten(2, (-1, _STRIDE)) @ plane.new_ones(_STRIDE)
        cells = cells[:, :-1] + cells[:, 1:]
        distances.append(cells[..., :-1] + cells[..., 1:])
    table = torch.cat(distances)
    table[span * span // 2] = -1
    nearest = table.permute(1, 2, 0).topk(_GROUP, largest=False).indices
    rows, columns = (
        _STRIDE * torch.arange(n, device=plane.device) - _SEARCH for n in table.shape[1:]
    )
    numbers = (
        (rows[:, None, None] + nearest // span) * (width - _SIDE + 1)
        + columns[:, None]
        + nearest % span
    )
    return numbers.view(-1, _GROUP)
