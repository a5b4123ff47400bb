import re

import pytest

pytestmark = pytest.mark.slow


def test_two_ranks_match_one_process(torchrun):
    assert torchrun("-m", "tests.losses.two_ranks").stdout.count("matched") == 2


def test_the_example_learns_under_torchrun(torchrun, tmp_path):
    picture = tmp_path / "picture.png"
    printed = torchrun("examples/train_denoiser.py", "--steps", 60, "--output", picture).stdout
    noisy, denoised, _ = map(float, re.findall(r"SSIM (\S+)", printed))
    assert denoised > noisy + 0.2
    assert picture.stat().st_size > 10_000
