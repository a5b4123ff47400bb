"""Denoising with a dictionary learned from the noisy image (Algorithm 2)."""

import torch
import torch.nn.functional as F
from torch import Tensor

from mssim_torch.functional import checks
from mssim_torch.functional.checks import DataRange
from mssim_torch.kernels.pursuit import Rule
from mssim_torch.restore.images import Progress, part_of
from mssim_torch.restore.scaling import NoiseStd, denoise_each
from mssim_torch.restore.sparse import groups
from mssim_torch.restore.sparse.ksvd import learn, overcomplete_dct
from mssim_torch.restore.sparse.omp import encode, make_rule
from mssim_torch.restore.sparse.patches import all_patches, dct_matrix, overlap_add, sample_patches
from mssim_torch.restore.sparse.reconstruct import compromise
from mssim_torch.restore.tiling import in_tiles
from mssim_torch.window import mirrored

_SIDE, _ATOMS, _MOST_ATOMS, _TRAINING_PATCHES = 8, 256, 32, 60_000
_TILE = 560
# Chosen on scikit-image's photographs.
_SSIM_GAIN, _PILOT_SHARE, _NOISY_WEIGHT = 1.1, 0.25, 0.08


def denoise_sparse(
    image: Tensor,
    *,
    noise_std: NoiseStd = None,
    criterion: str = "ssim",
    data_range: DataRange = None,
    refine: bool = True,
    iterations: int = 10,
    seed: int = 0,
    progress: Progress = None,
    backend: str = "auto",
) -> Tensor:
    """Remove white Gaussian noise by coding every 8×8 patch sparsely.

    Args:
        image: `(H,W)`, `(C,H,W)` or `(N,C,H,W)`. The result has its shape and dtype, and no graph.
        noise_std: in the image's units, a number or one per image. None estimates it.
        criterion: "ssim", or "mse" for the classic K-SVD denoiser of Elad and Aharon.
        refine: with "ssim", add a pass that codes similar patches together. False is the paper's.
        iterations: rounds of dictionary learning, on patches drawn by `seed`.
        progress: called with the steps done and their total.
        backend: "auto", "eager" or "numba".

    Example:
        >>> noisy = 0.5 + 0.1 * torch.randn(48, 48)
        >>> bool(denoise_sparse(noisy).std() < 0.03)
        True
    """
    checks.one_of("criterion", criterion, ("ssim", "mse"))
    checks.flag("refine", refine)
    checks.integer("iterations", iterations, 0)
    checks.integer("seed", seed, 0)
    checks.backend(backend)

    def denoise(z: Tensor, noise: float, advance: Progress) -> Tensor:
        height, width = z.shape[2:]
        if min(height, width) < groups.SMALLEST_SIDE:
            z = _mirrored_to(z, groups.SMALLEST_SIDE)
        # Brightness and colour differences, in which white noise stays white.
        mixing = dct_matrix(z.shape[1], z)
        planes = torch.tensordot(mixing, z[0], 1)
        dictionary = _learn_from(planes, iterations, seed, backend, part_of(advance, 0, 2))
        tolerance = (_SIDE * _SSIM_GAIN) ** 2 if criterion == "ssim" else None
        rule = make_rule(
            dictionary.shape,
            max_atoms=_MOST_ATOMS,
            tolerance=tolerance,
            criterion=criterion,
            noise_std=1.0,
            data_range=1 / noise,
            backend=backend,
        )

        def solve(noisy: Tensor, finished: Progress) -> Tensor:
            estimate = torch.stack([_code_plane(plane, dictionary, rule, noise) for plane in noisy])
            if criterion == "ssim" and refine:
                estimate = groups.filter_groups(noisy, estimate).lerp_(estimate, _PILOT_SHARE)
            estimate, noisy = (torch.tensordot(mixing.T, t, 1)[None] for t in (estimate, noisy))
            if criterion == "ssim":
                estimate = compromise(
                    estimate * noise, noisy * noise, weight=_NOISY_WEIGHT, steps=3, backend=backend
                ).div_(noise)
            if finished:
                finished(1, 1)
            return estimate[0]

        result = in_tiles(solve, planes, _TILE, groups.REACH + _SIDE, part_of(advance, 1, 2))
        return result[None, :, :height, :width]

    return denoise_each(image, noise_std, data_range, denoise, progress)


def _learn_from(
    planes: Tensor, iterations: int, seed: int, backend: str, progress: Progress
) -> Tensor:
    start, generator = (
        overcomplete_dct(_SIDE**2, _ATOMS).to(planes),
        torch.Generator().manual_seed(seed),
    )
    patches = sample_patches(planes, _SIDE, _TRAINING_PATCHES * min(len(planes), 2), generator)
    rule = make_rule(start.shape, max_atoms=_MOST_ATOMS, noise_std=1.0, backend=backend)
    return learn(patches - patches.mean(1, True), start, rule, iterations, generator, progress)


def _mirrored_to(images: Tensor, side: int) -> Tensor:
    for axis in (2, 3):
        images = mirrored(
            images, axis, torch.arange(max(images.shape[axis], side), device=images.device)
        )
    return images


def _code_plane(plane: Tensor, dictionary: Tensor, rule: Rule, noise: float) -> Tensor:
    """The average of all patches' sparse approximations."""
    windows = all_patches(plane, _SIDE)
    patches = windows.reshape(-1, _SIDE**2).clone()
    means = patches.mean(1, True)
    codes = encode(patches.sub_(means), dictionary, rule)
    patches = codes.decode(dictionary).add_(means)
    if rule.c2:  # a patch of fewer atoms holds less of the noise
        weights, trust = 1 / (1 + codes.coefficients.count_nonzero(1).to(plane.dtype)), 0.0
        patches *= weights[:, None]
    else:  # Elad and Aharon's λ = 30 / σ, with σ in 0-255
        weights, trust = torch.ones_like(means), 30 / (255 * noise)
    cover = F.avg_pool2d(
        F.pad(weights.view(1, *windows.shape[:2]), (_SIDE - 1,) * 4), _SIDE, 1, divisor_override=1
    )[0]
    return (overlap_add(patches.view(windows.shape)) + trust * plane) / (cover + trust)
