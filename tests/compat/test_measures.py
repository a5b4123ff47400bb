"""torchmetrics' two classes, against the installed ones."""

import pickle
from functools import partial

import pytest
import torch
import torchmetrics

from mssim_torch.compat import torchmetrics as ours
from tests.compat.test_compat import close
from tests.reference import noisy_pair

SINGLE = "StructuralSimilarityIndexMeasure"


@pytest.mark.parametrize("reduction", ["elementwise_mean", "sum", "none", None])
@pytest.mark.parametrize(
    ("name", "options"),
    [
        (SINGLE, {}),
        (SINGLE, {"return_full_image": True, "data_range": 1.0}),
        (SINGLE, {"return_contrast_sensitivity": True, "data_range": (0.1, 0.9)}),
        ("MultiScale" + SINGLE, {"betas": (0.4, 0.6), "normalize": "simple"}),
    ],
)
def test_batches_gradients_and_totals(name, options, reduction):
    batches, results = [noisy_pair(n, 2, 24, 26, dtype=torch.float32) for n in (2, 3)], []
    for module in (ours, torchmetrics.image):
        metric, seen = getattr(module, name)(reduction=reduction, **options), []
        for x, y in batches:
            value = metric(x.requires_grad_(), y)
            seen += [
                value,
                torch.autograd.grad((value[0] if type(value) is tuple else value).sum(), x),
            ]
        results.append([*seen, metric.compute()])
    close(*results)


def test_in_a_collection_and_saved_whole():
    collection = torchmetrics.MetricCollection([getattr(ours, SINGLE)(data_range=1.0)])
    pair = noisy_pair(2, 1, 16, 16, dtype=torch.float32)
    collection.update(*pair)
    copy = pickle.loads(pickle.dumps(collection))
    assert type(copy[SINGLE]) is getattr(ours, SINGLE)
    close(copy.compute(), {SINGLE: getattr(torchmetrics.image, SINGLE)(data_range=1.0)(*pair)})


@pytest.mark.slow
def test_the_functions_need_no_torchmetrics(python):
    script = """
import sys
sys.modules["torchmetrics"] = None
from mssim_torch.compat.torchmetrics import *
assert structural_similarity_index_measure
try: from mssim_torch.compat.torchmetrics import StructuralSimilarityIndexMeasure
except ImportError as error: print(error)
"""
    assert "mssim_torch[metrics]" in python("-c", script).stdout


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")  # Lightning's advice on workers and loggers
def test_in_a_lightning_trainer(tmp_path):
    import lightning

    class Model(lightning.LightningModule):
        def __init__(self, measure):
            super().__init__()
            torch.manual_seed(0)
            self.layer = torch.nn.Conv2d(1, 1, 3, padding=1)
            self.training_ssim, self.validation_ssim = (measure(data_range=1.0) for _ in range(2))

        def training_step(self, batch):
            loss = 1 - self.training_ssim(self.layer(batch[0]), batch[1])
            self.log("training", self.training_ssim, on_epoch=True)
            return loss

        def validation_step(self, batch):
            self.validation_ssim.update(self.layer(batch[0]), batch[1])
            self.log("validation", self.validation_ssim)

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), lr=0.05)

    pairs = torch.utils.data.TensorDataset(*noisy_pair(5, 1, 16, 16, dtype=torch.float32))
    loader, results = torch.utils.data.DataLoader(pairs, 2), []
    for module in (ours, torchmetrics.image):
        trainer = lightning.Trainer(
            accelerator="cpu", max_epochs=2, logger=False, default_root_dir=tmp_path
        )
        trainer.fit(model := Model(getattr(module, SINGLE)), loader, loader)
        results.append([trainer.callback_metrics, model.state_dict()])
    assert "validation" in results[0][0]
    close(*results)


CLASSES = [(SINGLE, {}), ("MultiScale" + SINGLE, {"betas": (1.0,)})]


@pytest.mark.parametrize(
    "cast", [lambda m: m.to(torch.bfloat16), lambda m: m.set_dtype(torch.half)]
)
@pytest.mark.parametrize(("name", "options"), CLASSES)
def test_a_cast_module_keeps_counting(name, options, cast):
    x, y = torch.rand(2, 1, 1, 12, 12)
    metric = cast(getattr(ours, name)(data_range=1.0, **options))
    for _ in range(300):  # bfloat16 stops counting at 256
        metric.update((x + y) / 2, y)
    expected = torchmetrics.functional.image.structural_similarity_index_measure
    close(metric.compute(), expected((x + y) / 2, y, data_range=1.0))


def test_a_perfect_first_batch_merges_nothing():
    makers = {
        "single": partial(getattr(ours, SINGLE), data_range=1.0),
        "other window": partial(getattr(ours, SINGLE), data_range=1.0, sigma=0.8),
        "multiscale": partial(getattr(ours, "MultiScale" + SINGLE), betas=(0.4, 0.6)),
    }
    collection = torchmetrics.MetricCollection({name: make() for name, make in makers.items()})
    x, y = noisy_pair(1, 1, 24, 24, dtype=torch.float32)
    collection.update(y, y)
    collection.update(x, y)
    close(collection.compute(), {name: (1 + make()(x, y)) / 2 for name, make in makers.items()})
