"""Fit the gains of `denoise_sparse`'s global step, mostly for SSIM and a little for PSNR."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mssim_torch import SSIMLoss
from mssim_torch.restore.noise.model import white
from mssim_torch.restore.patches import dct_matrix
from mssim_torch.restore.sparse.denoise import Effort, grouped_estimate
from mssim_torch.restore.sparse.polish import Gains, Ingredients, correction, ingredients
from training import scenes
from training.fitting import fit, in_parallel

IMAGES = 300
STEPS = 2500
BATCH = 4
SIDE = 96
_PSNR_WEIGHT = 0.3  # of the logarithm of the squared error, beside that of 1 - SSIM


class Case(NamedTuple):
    parts: Ingredients
    estimate: Tensor  # in planes with noise of σ 1
    to_image: Tensor  # (C, C): from those planes to the channels
    clean: Tensor


def case_of(seed: int) -> Case:
    random = np.random.default_rng(seed)
    if random.random() < 0.12:
        scene = scenes.drawn(random, SIDE)
    else:
        zoom = 1.0 if random.random() < 0.5 else scenes.log_uniform(random, 0.45, 1.2)
        names = scenes.PHOTOGRAPHS * 2 + scenes.SPECIMENS[1:2] + scenes.TEXTURES
        scene = scenes.crop(random, random.choice(names), SIDE, zoom)
    is_colour = np.ptp(scene, axis=0).max() > 0 and random.random() < 0.6
    clean = torch.tensor(np.array(scene if is_colour else scene[1:2]), dtype=torch.float32)
    sigma = scenes.log_uniform(random, *((12, 60) if random.random() < 0.75 else (2, 12))) / 255
    turn = dct_matrix(len(clean), clean)
    noisy = torch.tensordot(turn, clean / sigma, 1)
    noisy += torch.from_numpy(random.standard_normal(clean.shape, np.float32))
    effort = Effort(iterations=10, seed=0, backend="auto")
    estimate = grouped_estimate(noisy, white(len(clean)), sigma, effort, None)
    return Case(ingredients(estimate, noisy, sigma, "auto"), estimate, sigma * turn.T, clean)


def loss_of(gains: Gains, case: Case) -> Tensor:
    """Logarithms against the estimate's own errors, so that every level of noise counts alike."""
    planes = torch.stack([case.estimate + correction(gains, case.parts), case.estimate])
    images = torch.einsum("cp,nphw->nchw", case.to_image, planes)
    clean = case.clean.expand_as(images)
    dissimilarity = SSIMLoss(data_range=1, reduction="none")(images, clean) + 0.01
    squared_error = (images - clean).square().mean((1, 2, 3)) + 1e-5
    after, before = dissimilarity.log() + _PSNR_WEIGHT * squared_error.log()
    return after - before.detach()


def fitted_on(cases: list[Case], steps: int) -> Gains:
    def batch_loss(gains: Gains) -> Tensor:
        chosen = torch.randint(len(cases), (BATCH,)).tolist()
        return torch.stack([loss_of(gains, cases[index]) for index in chosen]).mean()

    return fit(Gains, batch_loss, steps, rate=1e-2)


def train(share: float) -> Gains:
    """`share` scales the examples and the steps."""
    return fitted_on(in_parallel(case_of, math.ceil(share * IMAGES)), math.ceil(share * STEPS))
