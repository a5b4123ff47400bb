"""What the Triton kernels compile to, and what that code computes. No GPU is needed."""

import shutil
import sys

import pytest

pytestmark = pytest.mark.slow
NO_GPU = {"TRITON_INTERPRET": "0", "CUDA_VISIBLE_DEVICES": ""}
needs_driver = pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("gcc"),
    reason="the stand-in driver needs gcc on Linux",
)


@needs_driver
def test_compiled_code_matches_eager(python):
    python("-m", "tests.stand_in.compiled", **NO_GPU)


@needs_driver
def test_new_sizes_do_not_recompile_and_stray_accesses_are_caught(python):
    script = """
import pytest, torch
from tests.stand_in.driver import Driver
Driver()
from mssim_torch import WeberLoss, ssim
from mssim_torch.runtime.gpu import launch
for shape in [(1, 1, 16, 16), (3, 2, 33, 71)]:
    x = torch.rand(shape)
    for images in (x, x[..., 1:], x.mT):
        assert ssim(images, images, window_size=3, backend="triton") == 1
assert len(launch._compiled) == 1, list(launch._compiled)
WeberLoss()(x, x)
view_of = launch.view_of
launch.view_of = lambda t: t if t is None else view_of(t)._replace(row=view_of(t).row + 1)
with pytest.raises(AssertionError, match="out of bounds"):
    WeberLoss()(x, x)
"""
    python("-c", script, **NO_GPU)


@pytest.mark.parametrize("targets", ["sm_75 sm_80 sm_86", "sm_90 sm_120 gfx942"])
def test_compiles_ahead_of_time_without_spills(python, targets):
    script = """
import sys
from benchmarks.ahead_of_time import OTHERS, SWEEPS, TARGETS, compile_launches
from benchmarks.gpu_code import resources
calls = {**SWEEPS, **OTHERS}
for target in sys.argv[1:]:  # each gets the plain step and its share of the others
    for name in ["step", *list(calls)[1:][list(TARGETS).index(target) :: len(TARGETS)]]:
        for kernel_name, kernel in compile_launches(target, calls[name]).items():
            # The reduction is one program, and may save a register around a float64 division.
            assert resources(kernel)[1] <= 16 * (kernel_name == "_reduce"), (target, name)
            assert kernel.metadata.shared <= 48 * 1024, (target, name)
"""
    python("-c", script, *targets.split(), **NO_GPU)
