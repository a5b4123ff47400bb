"""The blur in plain torch."""

from mssim_torch.kernels.filters import blur
from mssim_torch.kernels.smoothing.spec import Operands, Plan, Result
from mssim_torch.window import Window, pad


def run(operands: Operands, plan: Plan) -> Result:
    window = Window((plan.down, plan.across), "replicate")
    return Result(blur(pad(operands.images, window), window))
