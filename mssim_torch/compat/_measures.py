"""torchmetrics' own two classes, with their states and reductions, updated from these kernels."""

from typing import Any

from torch import Tensor

from mssim_torch._extras import needs_extra
from mssim_torch.compat import torchmetrics as functions

with needs_extra("metrics"):
    from torchmetrics import image as peers

_SHARED = ("gaussian_kernel", "sigma", "kernel_size", "data_range", "k1", "k2")


def _options(metric: Any, *names: str) -> dict[str, Any]:
    return {name: getattr(metric, name) for name in (*_SHARED, *names)} | {"reduction": "none"}


def _accumulate(metric: Any, scores: Tensor) -> None:
    if isinstance(metric.similarity, list):
        metric.similarity.append(scores)
    else:
        metric.similarity += scores.sum()
    metric.total += len(scores)


class StructuralSimilarityIndexMeasure(peers.StructuralSimilarityIndexMeasure):
    """`structural_similarity_index_measure`, accumulated over batches."""

    __module__ = functions.__name__  # where saved modules look for it

    def update(self, preds: Tensor, target: Tensor) -> None:
        options = _options(self, "return_full_image", "return_contrast_sensitivity")
        scores = functions.structural_similarity_index_measure(preds, target, **options)
        if isinstance(scores, tuple):
            scores, beside = scores
            self.image_return.append(beside)  # type: ignore[operator, union-attr]
        _accumulate(self, scores)


class MultiScaleStructuralSimilarityIndexMeasure(peers.MultiScaleStructuralSimilarityIndexMeasure):
    """`multiscale_structural_similarity_index_measure`, accumulated over batches."""

    __module__ = functions.__name__

    def update(self, preds: Tensor, target: Tensor) -> None:
        measure = functions.multiscale_structural_similarity_index_measure
        _accumulate(self, measure(preds, target, **_options(self, "betas", "normalize")))
