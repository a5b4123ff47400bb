"""The hook that PyInstaller runs. A whole build would copy gigabytes of torch."""

import re
import runpy
from importlib import metadata
from pathlib import Path

import pytest

from mssim_torch.kernels.matching import match
from mssim_torch.kernels.pursuit import pursue
from mssim_torch.kernels.ssim.formula import one_pass
from mssim_torch.kernels.weber import error_sums
from tests.triton_version import HAS_TRITON


def test_the_hook_names_every_kernel_and_the_dictionaries():
    pytest.importorskip("PyInstaller")
    points = metadata.distribution("mssim_torch").entry_points.select(group="pyinstaller40")
    (folder,) = points["hook-dirs"].load()()
    hook = runpy.run_path(str(Path(folder, "hook-mssim_torch.py")))
    for operation in (one_pass, error_sums, pursue, match):
        assert set(operation.forms.values()) <= set(hook["hiddenimports"])
    assert {Path(source).name for source, _ in hook["datas"]} >= {"x2.npz", "x3.npz", "x4.npz"}
    assert any(source.endswith("ssim.metal") for source, _ in hook["datas"])
    if HAS_TRITON:
        assert any(re.match(r"triton.*dist-info", target) for _, target in hook["datas"])
