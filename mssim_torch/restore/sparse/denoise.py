"""Denoising with a dictionary learned from the noisy image (Algorithm 2)."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from mssim_torch.functional import checks
from mssim_torch.functional.checks import DataRange
from mssim_torch.kernels.pursuit import Rule
from mssim_torch.restore.images import Progress, as_batch, full_precision, part_of
from mssim_torch.restore.noise.model import GivenModel
from mssim_torch.restore.noise.whitening import Whitening
from mssim_torch.restore.patches import extended, in_tiles, sample_patches
from mssim_torch.restore.scaling import Job, NoiseStd, by_slices_if_uneven, denoise_each, jobs_of
from mssim_torch.restore.sparse import polish
from mssim_torch.restore.sparse.coder import PATCH_VALUES, SIDES, Coder
from mssim_torch.restore.sparse.ksvd import learn, learn_online, overcomplete_dct
from mssim_torch.restore.sparse.omp import NOISE_GAIN, make_rule
from mssim_torch.restore.sparse.polish import compromise
from mssim_torch.restore.sparse.refine import Refiner
from mssim_torch.runtime.host import on_cpu_if_need_be

_ATOMS = {2: 256, 3: 216}  # by the number of spatial axes: 16² as in the papers, and 6³
_MOST_ATOMS = 32  # in a patch's code: half as many as it has pixels
_TRAINING_PATCHES = 60_000  # for K-SVD, whose time grows with them
_BATCH = 4096  # patches in a round of online learning
_MOST_BATCHES = 16  # later rounds use them again
_TILES = {2: 1024, 3: 96}  # pixels a side, which bounds the memory
_MARGIN = 24  # by which tiles overlap, so that no seam shows
_POLISHED_TILE = 512  # that step holds some forty values for each pixel
_LOUDEST_PATCH = 2000.0  # its norm, in units of the noise. Photographs stay below it.
# Chosen on scikit-image's photographs and LIVE's references.
_GAINS = {"mse": NOISE_GAIN, "ssim": 1.1}
_PILOT_GAIN = 1.07
_NOISY_WEIGHT = 0.08
_COARSENESS = 0.5  # the scale at which noise is felt, in halvings
_MOST_UNEVEN_AXIS = 4.0  # where a volume's slices begin to do better alone


class Effort(NamedTuple):
    """The arguments of `denoise_sparse` that say how the work is done."""

    iterations: int
    seed: int
    backend: str


@on_cpu_if_need_be
@full_precision
def denoise_sparse(
    image: Tensor,
    *,
    noise_std: NoiseStd = None,
    noise_model: GivenModel = None,
    remove_outliers: bool = True,
    mosaic: bool | None = None,
    criterion: str = "ssim",
    data_range: DataRange = None,
    refine: bool = True,
    iterations: int = 10,
    seed: int = 0,
    progress: Progress = None,
    backend: str = "auto",
) -> Tensor:
    """Remove noise by coding 8×8 patches sparsely, and filtering similar ones together.

    Args:
        image: `(H,W)`, `(C,H,W)`, `(N,C,H,W)`, or volumes `(N,C,D,H,W)`, whose patches are 4×4×4.
            The result has its shape and dtype, and no graph.
        noise_std, noise_model, remove_outliers, mosaic: the noise, as for `denoise_tv`.
        criterion: "ssim", or "mse" for the classic K-SVD denoiser of Elad and Aharon.
        refine: with "ssim", add the passes over similar patches. False is the paper's.
        iterations, seed: the rounds of dictionary learning, and what draws their patches.
        data_range, progress, backend: as for `denoise_tv`.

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

    effort = Effort(iterations, seed, backend)

    def denoise(job: Job) -> Tensor:
        noise = job.whitening(opponent=True, coarse=_COARSENESS)
        if criterion == "ssim" and refine:
            return _by_groups(job, noise, effort)
        return _as_published(job, noise, criterion, effort)

    batch = as_batch("image", image, volumes=True)
    method = partial(by_slices_if_uneven, denoise, _MOST_UNEVEN_AXIS)
    jobs = jobs_of(batch, noise_std, noise_model, remove_outliers, data_range, progress, mosaic)
    return denoise_each(batch, jobs, method, backend)


def _by_groups(job: Job, noise: Whitening, effort: Effort) -> Tensor:
    """The default method."""
    planes = noise.planes(job.image)
    share = job.share(noise.level)
    estimate = grouped_estimate(planes, noise.spectrum, share, effort, job.progress)
    if planes.dim() == 4:  # the global step was fitted on photographs
        return noise.image(estimate, job.image)
    # The global step was fitted on white noise. It would take coarse noise for detail.
    amount = min(noise.coarseness**-8, 1.0)

    def global_step(pair: Tensor, _: Progress) -> Tensor:
        return polish.polished(pair[0], pair[1], share, amount, effort.backend)

    pair = torch.stack([estimate, planes])
    return noise.image(in_tiles(global_step, pair, _POLISHED_TILE, polish.MARGIN, None), job.image)


def grouped_estimate(
    planes: Tensor, spectrum: Tensor, share: float, effort: Effort, progress: Progress
) -> Tensor:
    """The default method up to its global step, for planes with noise of σ 1.

    `share` is that σ over the image's range.
    """
    dictionary = learned(planes, True, effort, part_of(progress, 0, 2))
    pilot = pilot_coder(dictionary, share, effort.backend).denoise
    return Refiner(pilot, spectrum, effort.backend).estimate(planes, part_of(progress, 1, 2))


def pilot_coder(
    dictionary: Tensor, share: float, backend: str, most_atoms: int = _MOST_ATOMS
) -> Coder:
    """What makes the first estimate that groups of patches are filtered by."""
    rule = _rule(dictionary, "ssim", _PILOT_GAIN, share, backend, most_atoms)
    return Coder(dictionary, rule, stride=2, trust=0.0)


def _as_published(job: Job, noise: Whitening, criterion: str, effort: Effort) -> Tensor:
    """The paper's method for "ssim", and Elad and Aharon's for "mse"."""
    planes = noise.planes(job.image)
    share = job.share(noise.level)
    dictionary = learned(planes, False, effort, part_of(job.progress, 0, 2))
    rule = _rule(dictionary, criterion, _GAINS[criterion], share, effort.backend, _MOST_ATOMS)
    trust = 30 / (255 * share) if criterion == "mse" else 0.0  # their λ = 30 / σ, with σ in 0-255
    coder = Coder(dictionary, rule, stride=1, trust=trust)
    estimate = noise.image(coder.denoise(planes, part_of(job.progress, 1, 2)), job.image)
    if criterion == "mse":
        return estimate
    unit = noise.level / share

    def global_step(pair: Tensor, _: Progress) -> Tensor:
        near, observed = (pair / unit).split(1)
        best = compromise(near, observed, weight=_NOISY_WEIGHT, steps=3, backend=effort.backend)
        return best.mul_(unit)

    dims = planes.dim() - 1
    pair = torch.stack([estimate, job.image])
    return in_tiles(global_step, pair, _TILES[dims], _MARGIN, None, dims=dims)[0]


def _rule(
    dictionary: Tensor, criterion: str, gain: float, share: float, backend: str, most_atoms: int
) -> Rule:
    """When the pursuit stops: at an error of `gain` times the noise."""
    return make_rule(
        dictionary.shape,
        max_atoms=most_atoms,
        tolerance=PATCH_VALUES * gain**2,
        criterion=criterion,
        noise_std=1.0,
        data_range=1 / share,
        backend=backend,
    )


def first_atoms(planes: Tensor) -> Tensor:
    """The dictionary that learning starts from."""
    dims = planes.dim() - 1
    return overcomplete_dct(PATCH_VALUES, _ATOMS[dims], dims).to(planes)


def learned(planes: Tensor, online: bool, effort: Effort, progress: Progress) -> Tensor:
    """Atoms for the planes' patches: by K-SVD, or `online` from a fresh batch in each round."""
    iterations, seed, backend = effort
    dims = planes.dim() - 1
    start = first_atoms(planes)
    if iterations == 0:
        return start
    planes = extended(planes, [SIDES[dims]] * dims)
    generator = torch.Generator().manual_seed(seed)
    count = _BATCH * min(iterations, _MOST_BATCHES) if online else _TRAINING_PATCHES
    patches = sample_patches(planes, SIDES[dims], count * min(len(planes), 2), generator)
    patches -= patches.mean(1, True)
    # The few patches at the edge of a highlight would outweigh all others.
    patches /= (patches.norm(dim=1, keepdim=True) / _LOUDEST_PATCH).clamp_min_(1)
    rule = make_rule(start.shape, max_atoms=_MOST_ATOMS, noise_std=1.0, backend=backend)
    if not online:
        return learn(patches, start, rule, iterations, generator, progress)
    batches = max(len(patches) // (_BATCH * min(len(planes), 2)), 1)
    rounds = [patches[i % batches :: batches] for i in range(iterations)]
    return learn_online(rounds, start, rule, progress)
