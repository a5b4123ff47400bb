"""Losses in exported and scripted models."""

import io

import pytest
import torch
from torch import nn

import mssim_torch as m
from mssim_torch import metrics, restore
from mssim_torch.compat import kornia, monai, pytorch_msssim, pytorch_ssim
from tests.reference import noisy_pair

EAGER = {
    "ssim": m.SSIMLoss(backend="eager"),
    "wide, masked": m.SSIMLoss(
        backend="eager", window_size=17, padding="reflect", mask=torch.arange(27) > 1
    ),
    "l1": m.L1SSIMLoss(backend="eager", padding="zeros", reduction="none"),
    "scales": m.MSSSIMLoss(backend="eager", scale_weights=(0.4, 0.6), window_size=5),
    "cos": m.SSIMCosLoss(backend="eager", window_size=3, patch_size=8),
    "weber": m.WeberLoss(backend="eager"),
}


@pytest.mark.filterwarnings("ignore:.*get_attr|Node .*target")  # torch 2.6, of its own constants
def test_eager_traces_to_torch_alone():
    pair = noisy_pair(2, 2, 24, 27, dtype=torch.float32)
    program = torch.export.export(EAGER["ssim"], pair)
    assert not any("mssim" in str(node.target) for node in program.graph.nodes)
    torch.testing.assert_close(program.module()(*pair), EAGER["ssim"](*pair))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")  # the exporter's own
@pytest.mark.parametrize("name", EAGER)
def test_onnx(name):
    import onnxruntime

    loss, batch = EAGER[name].eval(), {0: torch.export.Dim.DYNAMIC}
    example = noisy_pair(2, 2, 24, 27, dtype=torch.float32)
    program = torch.onnx.export(loss, example, dynamic_shapes=(batch, batch), verbose=False)
    session = onnxruntime.InferenceSession(program.model_proto.SerializeToString())
    x, y = noisy_pair(3, 2, 24, 27, dtype=torch.float32)
    (got,) = session.run(None, {"input": x.numpy(), "target": y.numpy()})
    torch.testing.assert_close(torch.tensor(got), loss(x, y))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["ssim", "scales"])
def test_the_older_exporter_to_onnx(name):
    import onnxruntime

    file, example = io.BytesIO(), noisy_pair(2, 2, 24, 27, dtype=torch.float32)
    torch.onnx.export(EAGER[name], example, file, dynamo=False, input_names=["x", "y"])
    x, y = (image.square() for image in example)
    session = onnxruntime.InferenceSession(file.getvalue())
    (got,) = session.run(None, {"x": x.numpy(), "y": y.numpy()})
    torch.testing.assert_close(torch.tensor(got), EAGER[name](x, y))


class Holder(nn.Module):
    def __init__(self, held):
        super().__init__()
        self.layer, self.held = nn.Conv2d(1, 1, 3), nn.ModuleList(held)

    def forward(self, x):
        return self.layer(x)


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_a_model_that_holds_losses_can_be_scripted():
    native = [getattr(m, name)() for name in m.__all__ if name.endswith("Loss")]
    adapters = [kornia.SSIMLoss(5), kornia.SSIM(5), kornia.MS_SSIMLoss(), monai.SSIMLoss(2)]
    adapters += [pytorch_ssim.SSIM(), pytorch_msssim.SSIM(), pytorch_msssim.MS_SSIM()]
    others = [*EAGER.values(), metrics.SSIM(), metrics.WeberDistance(), restore.TVDenoiser()]
    model, x, file = Holder(native + adapters + others), torch.rand(1, 1, 16, 16), io.BytesIO()
    torch.jit.save(torch.jit.script(model), file)
    assert torch.equal(torch.jit.load(io.BytesIO(file.getvalue()))(x), model(x))
    assert next(each for each in model.held if type(each) is m.SSIMLoss)(x, x) == 0
