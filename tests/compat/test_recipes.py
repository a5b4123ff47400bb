"""The recipes in `docs/migrating.md`, as they stand there, against their libraries."""

import re

import pytest
import torch

from tests import reference
from tests.cli.test_compare import matlab
from tests.compat.test_compat import close
from tests.conftest import ROOT
from tests.reference import noisy_pair
from tests.videos import FRAMES, decoded, encode, noisy, planes, scored_by_ffmpeg


@pytest.fixture(scope="module")
def recipes():
    page, names = (ROOT / "docs/migrating.md").read_text(encoding="utf-8"), {}
    exec(re.search(r"## Recipes.*?```python\n(.*?)```", page, re.DOTALL)[1], names)
    return names


def test_tensorflow(recipes):
    """`tf.image.ssim` documents Wang's formula on channels-last images."""
    x, y = noisy_pair(2, 3, 20, 22)
    got = recipes["tensorflow_ssim"](x.movedim(1, -1), y.movedim(1, -1), 2)
    close(got, reference.ssim(x, y, data_range=2))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")  # what the peers raise on import
def test_piq_piqa_and_ignite(recipes):
    import ignite.metrics
    import piq
    import piqa

    for size in [(30, 40), (640, 701), (771, 800)]:
        x, y = (t.clamp(0, 1) for t in noisy_pair(1, 1, *size, dtype=torch.float32))
        close(recipes["piq_ssim"](x, y), piq.ssim(x, y))
    x, y = (t.clamp(0, 1) for t in noisy_pair(2, 3, 177, 190, dtype=torch.float32))
    close(recipes["piqa_ssim"](x, y), piqa.SSIM()(x, y))
    close(recipes["piqa_ms_ssim"](x, y), piqa.MS_SSIM()(x, y))
    metric = ignite.metrics.SSIM(data_range=1)
    metric.update((x, y))
    assert recipes["ignite_ssim"](x, y, data_range=1) == pytest.approx(metric.compute(), abs=1e-5)


def test_matlab(recipes):
    x, y = (255 * each.numpy() for each in noisy_pair(3, 20, 22))
    got = recipes["matlab_ssim"](torch.tensor(x / 255), torch.tensor(y / 255))
    assert got.item() == pytest.approx(matlab(x, y).mean())


def test_ffmpeg(recipes, tmp_path):
    paths = encode(tmp_path / "x.mp4", noisy(FRAMES)), encode(tmp_path / "y.mp4", FRAMES)
    x, y = ([torch.tensor(each) for each in planes(decoded(path)[0])] for path in paths)
    expected = scored_by_ffmpeg("ssim", *paths)[0]["All"]
    assert recipes["ffmpeg_ssim"](x, y).item() == pytest.approx(expected, abs=2e-5)
