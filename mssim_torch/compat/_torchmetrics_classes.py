"""torchmetrics' own two classes, with their states and reductions, updated from these kernels."""

from functools import wraps
from typing import Any, ClassVar

import torch
from torch import Tensor

from mssim_torch._accumulator import Accumulator
from mssim_torch._extras import needs_extra
from mssim_torch.compat import _torchmetrics_functions as functions

with needs_extra("metrics"):
    from torchmetrics import image as peers

_PUBLIC_MODULE = "mssim_torch.compat.torchmetrics"  # where saved modules look for the classes
_SHARED = ("gaussian_kernel", "sigma", "kernel_size", "data_range", "k1", "k2")


def _options(metric: Accumulator, *names: str) -> dict[str, Any]:
    return {name: getattr(metric, name) for name in (*_SHARED, *names)} | {"reduction": "none"}


class _Measure(Accumulator):
    """The peers' sums are float32, follow a cast to half precision, and tell no two apart."""

    _exact: ClassVar[dict[str, torch.dtype]] = {"similarity": torch.float64, "total": torch.float64}
    similarity: Tensor | list[Tensor]

    def _accumulate(self, scores: Tensor) -> None:
        if isinstance(self.similarity, list):
            self.similarity.append(scores)
        else:
            scores = scores.to(self.similarity.device)
            self.similarity = self.similarity + scores.sum(dtype=torch.float64)
        self.total = self.total.double() + len(scores)  # a loaded state may be narrower

    def _narrowed(self, similarity: Tensor) -> Tensor:
        """A result from the sums in float32, unless the module was cast to float64."""
        if isinstance(self.similarity, list):
            return similarity
        return self._delivered(similarity, torch.promote_types(self.dtype, torch.float32))


class StructuralSimilarityIndexMeasure(_Measure, peers.StructuralSimilarityIndexMeasure):
    """`structural_similarity_index_measure`, accumulated over batches."""

    __module__ = _PUBLIC_MODULE

    @wraps(peers.StructuralSimilarityIndexMeasure.__init__)  # type: ignore[misc, unused-ignore]
    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self._protect_state()

    def update(self, preds: Tensor, target: Tensor) -> None:
        options = _options(self, "return_full_image", "return_contrast_sensitivity")
        scores = functions.structural_similarity_index_measure(preds, target, **options)
        if isinstance(scores, tuple):
            scores, beside = scores
            self.image_return.append(beside)  # type: ignore[operator, union-attr]
        self._accumulate(scores)

    def compute(self) -> Tensor | tuple[Tensor, Tensor]:
        result = peers.StructuralSimilarityIndexMeasure.compute(self)
        if isinstance(result, tuple):
            return self._narrowed(result[0]), result[1]
        return self._narrowed(result)


class MultiScaleStructuralSimilarityIndexMeasure(
    _Measure, peers.MultiScaleStructuralSimilarityIndexMeasure
):
    """`multiscale_structural_similarity_index_measure`, accumulated over batches."""

    __module__ = _PUBLIC_MODULE

    @wraps(peers.MultiScaleStructuralSimilarityIndexMeasure.__init__)  # type: ignore[misc, unused-ignore]
    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self._protect_state()

    def update(self, preds: Tensor, target: Tensor) -> None:
        measure = functions.multiscale_structural_similarity_index_measure
        self._accumulate(measure(preds, target, **_options(self, "betas", "normalize")))

    def compute(self) -> Tensor:
        return self._narrowed(peers.MultiScaleStructuralSimilarityIndexMeasure.compute(self))
