"""What a deblurring must know of lamps, stars and beads: scenes with much light in few pixels.

Least squares would spread their ringing over the whole picture. Two facts prevent that. Light is
never negative, and a pixel that the sensor has *clipped* says only that it is at least white.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mssim_torch.functional import checks
from mssim_torch.restore.canvas import Canvas
from mssim_torch.restore.scaling import Job
from mssim_torch.runtime.errors import warn_the_caller

_FEWEST_CLIPPED = 4  # pixels
_MOST_SCATTER = 0.03  # of white
_SPIKY = 8.0  # the brightest pixel against the mean. Few photographs reach it.
_MOST_STEPS = 97  # of Richardson and Lucy's method
_STEPS_PER_TEST = 8
_HELD_OUT = 0.1
_FAR_BELOW = 0.7  # of the image's span
_STRAYS = 8  # pixels, such as those of a corner
_FAR_ABOVE_WHITE = 1.5
_WIDELY = 0.015  # of the pixels; lamps fill fewer


class Light(NamedTuple):
    least_clipped: float  # the value from which a pixel counts as clipped; infinite if none is
    white: float  # what the result is limited to, since nothing tells how bright a clipped lamp is


def light_of(job: Job, kernel: Tensor, std: float) -> Light | None:
    """None for an ordinary scene, or one that is no amount of light. `std` is the noise's."""
    image = job.image
    low, high = checks.bounds(image)
    if low < -6 * std or high <= max(low, 0) or kernel.min() < -0.01 * kernel.max():
        return None
    # A sensor may clip below the range's end, and JPEG or later noise may scatter what it clipped.
    is_plateau = int((image == high).sum()) >= _FEWEST_CLIPPED
    white = high if is_plateau else job.peak
    std = min(std, _MOST_SCATTER * white)  # or under strong noise, grey would pass for white
    at_white, near_white = (int((image >= white - n * std).sum()) for n in (2, 6))
    are_piled_up = at_white > max(2 * (near_white - at_white), _FEWEST_CLIPPED)
    if (is_plateau and high == job.peak) or (are_piled_up and high < white + 6 * std):
        return Light(white - 2 * std, max(white, job.peak))
    return Light(math.inf, math.inf) if high > _SPIKY * float(image.mean()) else None


def first_scene(canvas: Canvas, observed: Tensor, is_clipped: Tensor) -> Tensor:
    """By Richardson and Lucy's method with momentum, which quickly gathers a lamp into a point.

    In the end it would do the same to the noise. So some pixels are held out, and it stops once it
    predicts those no better.
    """
    darkest = 1e-6 * observed.max().clamp_min(1e-20)
    observed = observed.maximum(darkest)
    draw = torch.rand(observed.shape, generator=torch.Generator().manual_seed(0), device="cpu")
    is_used = (draw > _HELD_OUT).to(observed.device)
    seen = canvas.spread(is_used.to(observed.dtype)).clamp_min_(0.02)  # the rim is hardly seen
    best = scene = ahead = canvas.around(observed)
    least_error = math.inf
    for step in range(_MOST_STEPS):
        blurred = canvas.blurred(ahead).maximum(darkest)
        lack = observed - blurred
        lack = lack.where(~is_clipped, lack.relu())
        if step % _STEPS_PER_TEST == 0:
            error = float(lack.where(~is_used, 0).norm())
            if error > least_error:
                break
            best, least_error = ahead, error
        last = scene
        growth = canvas.spread(lack.div_(blurred).mul_(is_used)).div_(seen)
        scene = ahead.addcmul(ahead, growth).maximum(darkest)
        ahead = scene * (scene / last).pow_(step / (step + 3))
    return best


def finished(scene: Tensor, image: Tensor, light: Light | None, gain: float = 1.0) -> Tensor:
    """Within the light's bounds, and with a warning if it rings. `gain` is the kernel's sum."""
    low, high = (each / gain for each in checks.bounds(image))
    least, most = checks.bounds(scene)
    span = high - low
    # A sharp spot may lie far outside the blurred values. Ringing does so widely, or both ways.
    is_far = scene < min(low, 0) - _FAR_BELOW * span
    if light:  # which cannot ring downwards
        is_far |= (scene > _FAR_ABOVE_WHITE * light.white / gain) & (image < light.least_clipped)
    is_two_sided = min(low - least, most - high) > 2 * span and not light
    fewest = _WIDELY * is_far.numel() if light else _STRAYS
    if span > 0 and (is_two_sided or is_far.sum() > fewest):
        warn_the_caller(
            f"the result spans {least:.3g} to {most:.3g}, and the image only {low:.3g} to "
            f"{high:.3g}. Most likely the blur is given too wide, the noise too low, or the image "
            "is not in linear light"
        )
    return scene.clamp(0, light.white / gain) if light else scene
