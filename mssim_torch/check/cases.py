"""The calls whose results are checked. All their data is seeded, and on the CPU."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn
from typing_extensions import Unpack

import mssim_torch as m
from mssim_torch import restore
from mssim_torch.check import scenes
from mssim_torch.check.scenes import normal, uniform
from mssim_torch.functional.options import Keywords
from mssim_torch.kernels.smoothing import smooth
from mssim_torch.runtime.host import on_cpu_for_numba

# A restorer makes choices, such as which atom to take, and rounding can tip one. An image that is
# left as noisy as it came is wrong by 0.1.
_FOR_CHOICES = 1e-2
_FOR_SCENES = 1e-3  # the worst is at 8e-5 on a CPU, and a GPU rounds otherwise
# The limit of GPUs that docs/backends.md states.
_BEYOND_FLOAT32 = ("one dark corner", "offset with a highlight", "fill in one image")
# Of the kernels' cases. The others take the gradient of x alone, as training does.
_WITH_BOTH_GRADIENTS = (
    *("channels-last", "globe", "weighted map", "volume", "scales over holes"),
    *("L1 and scales, stride", "exponents", "weber by channel", "ratio"),
)


class Case(NamedTuple):
    """`function(x, y, backend=..., **options)` gives a tensor."""

    function: Callable[..., Tensor]
    images: tuple[Tensor, Tensor]
    options: dict[str, object]
    tolerance: float = 1e-4  # of the value and each gradient, relative to its norm
    is_for_gpu_kernels: bool = True
    wants_y: bool = True  # the gradient for x alone has a kernel of its own


def all_cases() -> dict[str, Case]:
    return {**kernel_cases(), **_further_losses(), **_scenes(), **_restorers()}


def _pair(
    *shape: int, dtype: torch.dtype = torch.float32, offset: float = 0
) -> tuple[Tensor, Tensor]:
    """Noise, and the same with more noise."""
    target = uniform(shape, seed=0)
    noisy = (target + 0.1 * normal(shape, seed=1)).clamp(0, 1)
    peak = 1 if dtype.is_floating_point else torch.iinfo(dtype).max
    return (peak * noisy + offset).to(dtype), (peak * target + offset).to(dtype)


def _each(change: Callable[[Tensor], Tensor], pair: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
    return change(pair[0]), change(pair[1])


def _holes(*shape: int) -> Tensor:
    return uniform(shape, seed=2) > 0.004


def _case(
    function: Callable[..., Tensor], images: tuple[Tensor, Tensor], **options: object
) -> Case:
    return Case(function, images, options)


def _loss(
    module: Callable[..., nn.Module], images: tuple[Tensor, Tensor], **options: object
) -> Case:
    return Case(lambda x, y, **given: module(**given)(x, y), images, options)


def _of_one(function: Callable[..., Tensor], image: Tensor, **options: object) -> Case:
    """A case for a function that takes one image, and gives no gradient."""
    return Case(lambda x, _, **given: function(x.detach(), **given), (image, image), options)


def _components(x: Tensor, y: Tensor, **options: Unpack[Keywords]) -> Tensor:
    return torch.stack(m.ssim_components(x, y, **options))


def _restored(image: Tensor, **options: object) -> Tensor:
    return restore.restore_tv(image, **options).image  # type: ignore[arg-type]


def _inpainted(image: Tensor, backend: str = "auto") -> Tensor:
    known = torch.arange(image.shape[-1], device=image.device) % 3 > 0
    return restore.inpaint_sparse(image, known, backend=backend)


def kernel_cases() -> dict[str, Case]:
    """Between them they launch every GPU kernel, and they are small enough for an emulator."""
    channels_last = partial(Tensor.contiguous, memory_format=torch.channels_last)
    ramp = torch.arange(200, 256, dtype=torch.uint8, device="cpu").expand(1, 1, 20, -1)
    signals, atoms = _each(lambda image: image - 0.5, _pair(70, 16))
    cases = {
        "step": _loss(m.SSIMLoss, _pair(2, 2, 45, 70)),
        "far from zero": _loss(m.SSIMLoss, _pair(1, 1, 14, 60, offset=1000), data_range=1),
        "channels-last": _loss(
            m.SSIMLoss, _each(channels_last, _pair(2, 3, 20, 40)), reduction="none"
        ),
        "score of uint8": _case(m.ssim, _pair(1, 1, 30, 70, dtype=torch.uint8), data_range=255),
        "L1, zeros, bfloat16": _loss(
            m.L1SSIMLoss, _pair(1, 2, 30, 66, dtype=torch.bfloat16), padding="zeros", window_size=5
        ),
        "masked L1, reflect, float16": _loss(
            m.L1SSIMLoss,
            _pair(2, 2, 25, 70, dtype=torch.float16),
            padding="reflect",
            mask=_holes(2, 1, 25, 70),
        ),
        "15 taps, replicate, ranges": _loss(
            m.SSIMLoss, _pair(2, 1, 9, 30), window_size=15, padding="replicate", data_range=[1, 2]
        ),
        "weighted map": _case(
            m.ssim_map,
            _pair(1, 1, 20, 70),
            window_size=3,
            mask=_holes(20, 70),
            weight=uniform((70,), seed=3),
        ),
        "map of uint16": _case(
            m.ssim_map, _pair(1, 1, 9, 70, dtype=torch.uint16), window_size=3, data_range=65535
        ),
        "even window": _loss(
            m.L1SSIMLoss,
            _pair(1, 1, 12, 70),
            window_size=(4, 6),
            padding="reflect",
            mask=_holes(12, 70),
        ),
        "globe": _loss(
            m.L1SSIMLoss,
            _pair(1, 1, 9, 130),
            window_size=5,
            padding=("replicate", "circular"),
            mask=_holes(9, 130),
        ),
        "signals": _loss(m.SSIMLoss, _pair(2, 1, 140), spatial_dims=1),
        "volume": _loss(
            m.MSSSIMLoss,
            _pair(1, 1, 7, 12, 66),
            window_size=3,
            scale_weights=(0.4, 0.6),
            padding="reflect",
        ),
        "masked scales": _loss(
            m.MSSSIMLoss,
            _pair(17, 2, 30, 45),
            window_size=3,
            scale_weights=(0.2, 0.3, 0.5),
            mask=_holes(30, 45),
        ),
        "scales over holes": _loss(
            m.MSSSIMLoss,
            _pair(2, 2, 12, 40),
            window_size=5,
            scale_weights=(0.4, 0.6),
            mask=uniform((12, 40), seed=2) > 0.2,
            mask_mode="renormalize",
            per_channel=True,
        ),
        "L1 and scales, stride": _loss(
            m.L1MSSSIMLoss, _pair(1, 2, 14, 70), window_size=3, scale_weights=(0.4, 0.6), stride=2
        ),
        "exponents": _loss(m.SSIMLoss, _pair(1, 2, 9, 40), window_size=5, exponents=(2, 0.5, 1)),
        "components": _case(_components, _pair(2, 1, 6, 40), window_size=3),
        "rho": _loss(m.SSIMRhoLoss, _pair(1, 2, 20, 45), window_size=3),
        "cos": _loss(
            m.SSIMCosLoss, _pair(1, 1, 20, 45), window_size=3, patch_size=10, block_size=3
        ),
        "weights of a ramp": _of_one(m.pooling_weights, ramp, kind="rho", data_range=255),
        "weber": _loss(m.WeberLoss, _pair(2, 3, 30, 40)),
        "weber by channel": _case(
            m.weber_distance,
            _pair(2, 3, 30, 40),
            a=(0, 0.3, 0.99),
            p=3,
            normalize=True,
            mask=_holes(30, 40),
        ),
        "ratio": _loss(
            m.WeberRatioLoss, _pair(2, 1, 5, 7, dtype=torch.float16), data_range=[1, 30]
        ),
        "tv": _of_one(_restored, _pair(2, 2, 9, 31)[0], alpha=0.1, fidelity="l2", max_iterations=1),
        "smoothing": _of_one(on_cpu_for_numba(smooth), _pair(1, 2, 7, 41)[0], sigma=1.5),
        "pursuit": _of_one(
            restore.omp, signals[:6], dictionary=atoms, criterion="ssim", noise_std=0.12
        ),
    }
    return {
        name: case._replace(wants_y=name in _WITH_BOTH_GRADIENTS) for name, case in cases.items()
    }


def _further_losses() -> dict[str, Case]:
    """Sizes as in training, and what the GPU kernels leave to plain torch."""
    every_other = _each(lambda image: image[:, :, 1::2, ::3], _pair(3, 2, 75, 200))
    long_window = _loss(m.SSIMLoss, _pair(1, 2, 37, 51), window_size=17, sigma=2.5)
    in_float64 = _loss(m.SSIMLoss, _pair(1, 2, 37, 51, dtype=torch.float64))
    return {
        "1080p": _loss(m.L1SSIMLoss, _pair(1, 1, 1080, 1920), padding="zeros"),
        "many small images": _loss(m.SSIMLoss, _pair(1700, 3, 13, 14)),
        "large slices": _loss(m.SSIMLoss, _pair(1, 1, 12, 270, 270), padding="replicate"),
        "transposed": _loss(m.SSIMLoss, _each(lambda image: image.mT, _pair(2, 1, 131, 67))),
        "strided": _loss(m.SSIMLoss, every_other),
        "five scales": _loss(m.MSSSIMLoss, _pair(2, 3, 181, 203)),
        "one target": _loss(m.SSIMLoss, (every_other[0], every_other[1][:1])),
        "complex wavelets": _loss(m.CWSSIMLoss, _pair(1, 2, 57, 64)),
        "17 taps": long_window._replace(is_for_gpu_kernels=False),
        "float64": in_float64._replace(is_for_gpu_kernels=False, tolerance=1e-9),
    }


def _scenes() -> dict[str, Case]:
    cases = {}
    for name, make in scenes.SCENES.items():
        if name not in _BEYOND_FLOAT32:
            x, y, data_range = make((1, 1, 66, 72))
            case = _loss(m.SSIMLoss, (x, y), data_range=data_range)
            cases[f"scene: {name}"] = case._replace(tolerance=_FOR_SCENES)
    return cases


def _restorers() -> dict[str, Case]:
    noisy, clean, _ = scenes.ordinary((1, 3, 45, 58))
    # Alike along all three axes, or it would be denoised slice by slice.
    square = noisy[0, 0, :18, :18]
    square = (square + square.T) / 2
    volume = ((square[None] + square[:, None] + square[..., None]) / 3)[None, None]
    large = scenes.ordinary((1, 1, 96, 128)).x
    with_hot_pixels = large.masked_fill(uniform(large.shape, seed=2) < 0.005, 2.0)
    cases = {
        "denoise_tv": _of_one(restore.denoise_tv, noisy, noise_std=0.05),
        "denoise_tv, blind": _of_one(restore.denoise_tv, noisy),
        "denoise_tv, blind, hot pixels": _of_one(restore.denoise_tv, with_hot_pixels),
        "restore_tv, blurred": _of_one(
            _restored, noisy, alpha=0.05, operator=restore.Blur(1.0), max_iterations=10
        ),
        "denoise_sparse": _of_one(restore.denoise_sparse, noisy, noise_std=0.05),
        "denoise_tv, volume": _of_one(restore.denoise_tv, volume, noise_std=0.05),
        "denoise_sparse, volume": _of_one(restore.denoise_sparse, volume, noise_std=0.05),
        "deblur_sparse": _of_one(restore.deblur_sparse, noisy[:, :1], blur=1.0, noise_std=0.05),
        "inpaint_sparse": _of_one(_inpainted, clean[:, :1]),
        "upscale_sparse": _of_one(restore.upscale_sparse, clean, scale=2),
    }
    return {name: case._replace(tolerance=_FOR_CHOICES) for name, case in cases.items()}
