"""Denoise planes by coding their patches sparsely, and averaging them back."""

from typing import NamedTuple

import torch
from torch import Tensor

from mssim_torch.kernels.pursuit import Rule
from mssim_torch.restore.images import Progress, part_of
from mssim_torch.restore.patches import all_patches, extended, in_tiles, overlap_add
from mssim_torch.restore.sparse.omp import encode

PATCH_VALUES = 64
SIDES = {2: 8, 3: 4}  # of a patch, by the number of spatial axes
_TILES = {2: 560, 3: 96}  # pixels a side, which bounds the memory of the patches
_FURTHEST = 2.0  # how far a result may lie from its patch, against the error that is aimed at


class Coder(NamedTuple):
    dictionary: Tensor
    rule: Rule
    stride: int  # 1 or 2
    trust: float  # the weight of the noisy pixel

    def denoise(self, planes: Tensor, progress: Progress = None) -> Tensor:
        """The average of the patches' sparse approximations."""
        dims = planes.dim() - 1
        coded = []
        for i, plane in enumerate(planes.split(1)):
            advance = part_of(progress, i, len(planes))
            coded.append(
                in_tiles(self._code_tile, plane, _TILES[dims], SIDES[dims], advance, dims=dims)
            )
        return torch.cat(coded)

    def _within_reach(self, decoded: Tensor, patches: Tensor) -> Tensor:
        """Take back what is far too much to be noise. It uses `patches` up.

        Beside a highlight a patch runs out of atoms long before its error is that of the noise.
        """
        errors = patches.sub_(decoded)
        excess = 1 - _FURTHEST * self.rule.tolerance**0.5 / errors.norm(dim=1, keepdim=True)
        return decoded.addcmul_(errors, excess.clamp_min_(0))

    def _code_tile(self, plane: Tensor, progress: Progress) -> Tensor:
        """Code every patch, and average the approximations where they overlap."""
        dims = plane.dim() - 1
        sizes = [max(length + length % self.stride, SIDES[dims]) for length in plane.shape[1:]]
        plane = extended(plane, sizes)
        windows = all_patches(plane, SIDES[dims], self.stride, dims)
        patches = windows.clone(memory_format=torch.contiguous_format).view(-1, PATCH_VALUES)
        means = patches.mean(1, True)
        codes = encode(patches.sub_(means), self.dictionary, self.rule)
        patches = self._within_reach(codes.decode(self.dictionary), patches).add_(means)
        weights = torch.ones_like(means)
        if self.rule.c2:  # a patch of fewer atoms holds less of the noise
            weights /= 1 + codes.coefficients.count_nonzero(1)[:, None]
            patches *= weights
        weights = weights.view(*windows.shape[:-dims], *[1] * dims)
        cover = overlap_add(weights.expand_as(windows), self.stride)
        total = overlap_add(patches.view(windows.shape), self.stride)
        if progress:
            progress(1, 1)
        return total.add_(plane, alpha=self.trust).div_(cover.add_(self.trust))
