"""The SSIM functions and classes of torchmetrics 1.9. Only the classes need it installed."""

from importlib import import_module, util
from typing import Any

from mssim_torch.compat._torchmetrics_functions import (
    multiscale_structural_similarity_index_measure,
    structural_similarity_index_measure,
)

__all__ = ["multiscale_structural_similarity_index_measure", "structural_similarity_index_measure"]
_CLASSES = ["MultiScaleStructuralSimilarityIndexMeasure", "StructuralSimilarityIndexMeasure"]
__all__ += _CLASSES if util.find_spec("torchmetrics") else []


def __getattr__(name: str) -> Any:
    if name not in _CLASSES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("mssim_torch.compat._torchmetrics_classes"), name)
