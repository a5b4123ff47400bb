"""Every CPU kernel against the eager backend, on whatever processor Numba compiles for.

    python -m tests.kernels.other_processor

It needs only torch, NumPy and Numba, and an empty `NUMBA_CACHE_DIR`, to see the code it compiles.
"""

import re
from functools import partial

import torch

import mssim_torch as m
from mssim_torch import restore
from mssim_torch.kernels import groups
from mssim_torch.kernels.matching import match
from mssim_torch.runtime.cpu import compiler, processor

# A vector register that goes to the stack or comes from it, on x86 and on ARM.
SPILL = re.compile(r"mm\d+.*\(%rsp\)|\(%rsp\).*mm\d+|\sq\d+,.*\[(sp|x29)")


def loss(module, **options):
    return lambda x, y, backend: module(backend=backend, **options)(x, y)


def channels_last(function):
    return lambda *pair, **options: function(
        *(t.contiguous(memory_format=torch.channels_last) for t in pair), **options
    )


def filtered(noisy, pilot, backend):
    corners = match(pilot, side=5, stride=3, reach=6, count=16, backend=backend)
    how = {"stride": 3, "reach": 6, "pilot_share": 0.7, "backend": backend}
    return groups.filter_groups(noisy, pilot, corners, 0.01 * torch.eye(50), **how)


def cases():
    """By name: a function of two images and a backend, and the images' shape."""
    mask, weight = torch.rand(37, 70) > 0.003, torch.rand(70)
    return {
        "step": (loss(m.SSIMLoss), (1, 2, 30, 515)),
        "narrow": (loss(m.SSIMLoss), (7, 3, 16, 19)),
        "L1, reflect, channels-last": (
            channels_last(loss(m.L1SSIMLoss, padding="reflect")),
            (2, 3, 21, 130),
        ),
        "masked map": (
            partial(m.ssim_map, mask=mask, weight=weight, padding="zeros"),
            (1, 2, 37, 70),
        ),
        "half and bytes": (
            lambda x, y, **o: m.ssim(x.half(), (2 * y).byte(), data_range=1, **o),
            (1, 1, 20, 70),
        ),
        "float64": (lambda x, y, **o: m.ssim(x.double(), y, **o), (1, 1, 20, 70)),
        "volume": (m.ssim, (1, 1, 13, 14, 40)),
        "scales": (partial(m.ms_ssim, scale_weights=(0.4, 0.6)), (1, 2, 25, 71)),
        "holes": (
            partial(
                m.ms_ssim, scale_weights=(0.4, 0.6), mask=weight > 0.2, mask_mode="renormalize"
            ),
            (1, 1, 25, 70),
        ),
        "terms": (partial(m.ssim, exponents=(0.5, 2, 1.5), stride=(1, 2)), (1, 2, 20, 41)),
        "L1 and scales": (loss(m.L1MSSSIMLoss, scale_weights=(0.4, 0.6)), (1, 1, 25, 71)),
        "pooled": (partial(m.ssim_rho, detach_weights=False), (1, 1, 30, 45)),
        "weber": (partial(m.weber_distance, a=(1, 0.3), p=3), (1, 2, 9, 41)),
        "tv": (
            lambda x, _, **o: (
                restore.restore_tv(x, alpha=0.1, fidelity="l2", max_iterations=2, **o).image
            ),
            (1, 2, 9, 41),
        ),
        "denoise_tv": (
            lambda x, _, **o: restore.denoise_tv(x, noise_std=0.1, iterations=1, **o),
            (1, 2, 9, 41),
        ),
        "groups": (lambda x, y, **o: filtered(x[0].detach(), y[0].detach(), **o), (1, 2, 20, 41)),
        "pursuit": (lambda x, y, **o: restore.omp(x, y[0, 0], max_atoms=3, **o), (1, 1, 40, 16)),
    }


def results(function, pair, backend):
    leaves = [image.clone().requires_grad_() for image in pair]
    value = function(*leaves, backend=backend)
    gradients = (
        torch.autograd.grad(value.sum(), leaves, allow_unused=True) if value.requires_grad else ()
    )
    return [t.detach().double() for t in (value, *gradients) if t is not None]


def main():
    torch.manual_seed(0)
    print(f"{processor.REGISTERS} registers of {processor.VECTOR_BYTES} bytes", flush=True)
    for name, (function, shape) in cases().items():
        target = torch.rand(shape)
        pair = 0.8 * target + 0.3 * torch.rand(shape), target
        got, exact = (results(function, pair, backend) for backend in ("numba", "eager"))
        errors = [float((a - b).norm() / b.norm()) for a, b in zip(got, exact, strict=True)]
        print(f"{name:28}", *(f"{error:.0e}" for error in errors), flush=True)
        assert all(error < (1e-3 if name == "half and bytes" else 3e-5) for error in errors), name
    blurs = {
        name: code
        for (module, name), code in compiler._compiled.items()
        if module.endswith(".ssim.blur")
    }
    spills = {name: len(SPILL.findall(code._library.get_asm_str())) for name, code in blurs.items()}
    print("spills in the blurs:", spills)
    assert spills
    assert not any(spills.values())


if __name__ == "__main__":
    main()
