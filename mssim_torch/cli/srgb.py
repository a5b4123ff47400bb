"""sRGB's curve (IEC 61966-2-1). A lens blurs amounts of light, and most files hold these codes."""

from dataclasses import replace

import torch
from torch import Tensor

from mssim_torch.restore.noise.model import NoiseModel, variances_at

_KNOTS = 17


def to_light(codes: Tensor) -> Tensor:
    return torch.where(codes > 0.04045, ((codes + 0.055) / 1.055) ** 2.4, codes / 12.92)


def from_light(light: Tensor) -> Tensor:
    return torch.where(light > 0.0031308, 1.055 * light ** (1 / 2.4) - 0.055, 12.92 * light)


def noise_in_light(model: NoiseModel) -> NoiseModel:
    """The curve's slope scales the noise at each brightness."""
    codes = torch.linspace(0, 1, _KNOTS, dtype=torch.float64).expand(len(model.std), -1)
    slopes = (to_light(codes + 1e-6) - to_light(codes)) / 1e-6
    std = torch.from_numpy(variances_at(codes.numpy(), model)).sqrt()
    return replace(model, brightness=to_light(codes), std=std * slopes)
