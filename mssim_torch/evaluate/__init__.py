"""How well image metrics agree with human opinion scores."""

from mssim_torch.evaluate.agreement import Agreement, agreement
from mssim_torch.evaluate.study import Evaluation, evaluate

__all__ = ["Agreement", "Evaluation", "agreement", "evaluate"]
