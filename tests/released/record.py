"""Record what users of the installed release can have stored or written against.

    python tests/released/record.py tests/released/VERSION

The tests beside this file hold every later release to each such folder. Never record one again.
Two releases called themselves 0.1.0; the second one's folder has its commit in the name.
"""

import importlib
import inspect
import json
import sys
from pathlib import Path

import torch

PUBLIC_MODULES = [
    "mssim_torch",
    "mssim_torch.metrics",
    "mssim_torch.restore",
    "mssim_torch.evaluate",
    "mssim_torch.compat.basicsr",
    "mssim_torch.compat.fused_ssim",
    "mssim_torch.compat.kornia",
    "mssim_torch.compat.monai",
    "mssim_torch.compat.pytorch_msssim",
    "mssim_torch.compat.pytorch_ssim",
    "mssim_torch.compat.skimage",
    "mssim_torch.compat.torchmetrics",
]


def images():
    """Two colour pairs, the same under any release of torch."""
    n, c, i, j = torch.meshgrid(*map(torch.arange, (2, 3, 24, 28)), indexing="ij")
    target = (7 * i * i + 13 * j + 5 * i * j + 3 * c + n) % 32 / 32
    return 0.75 * target + 0.25 * ((3 * i + 11 * j * j + i * j + c) % 17) / 16, target


def outcome(stored):
    """What a stored object makes of the images."""
    from torchmetrics import Metric

    from mssim_torch import restore

    x, y = images()
    if isinstance(stored, Metric):
        stored.update(x, y)
        return [stored.compute()]
    if isinstance(stored, restore.Dictionaries):
        return [restore.upscale_sparse(x[0, 0, :8, :8], 2, dictionaries=stored)]
    if isinstance(stored, restore.NoiseModel):
        denoised = restore.denoise_tv(x, noise_model=stored, iterations=3)
        return [stored.brightness, stored.std, stored.spectrum, denoised[0, 0, 4:10, 4:10].clone()]
    if isinstance(stored, restore.Blur | restore.Downsample | restore.TVDenoiser):
        return [stored(x)[0, 0, 4:10, 4:10].clone()]
    x.requires_grad_()
    value = stored(x[None], y[None]) if "3D" in type(stored).__name__ else stored(x, y)
    gradient = torch.autograd.grad(value.sum(), x)[0]
    value = value.mean() if value.dim() > 2 else value  # a whole map would be too large to keep
    return [value.detach(), gradient[0, 0, 8:14, 8:14].clone()]


def noise_model():
    """Coarse noise that is shared between the channels and grows with brightness."""
    from mssim_torch.restore import NoiseModel

    brightness = torch.tensor([[0.0, 0.5, 1.0]] * 3)
    std = torch.tensor([[0.02, 0.05, 0.08], [0.02, 0.04, 0.06], [0.03, 0.06, 0.09]])
    powers = torch.linspace(2.0, 0.7, 7)[:, None, None]
    return NoiseModel(brightness, std, powers * (0.7 * torch.eye(3) + 0.3))


def adapters():
    from mssim_torch.compat import kornia, monai, pytorch_msssim, pytorch_ssim, torchmetrics

    two = (0.4, 0.6)
    accumulators = [
        torchmetrics.StructuralSimilarityIndexMeasure(data_range=1.0),
        torchmetrics.MultiScaleStructuralSimilarityIndexMeasure(betas=two, reduction="none"),
    ]
    for accumulator in accumulators:
        accumulator.update(images()[0].flip(2), images()[1])
    others = [
        pytorch_msssim.SSIM(data_range=1),
        pytorch_msssim.MS_SSIM(data_range=1, weights=two),
        pytorch_ssim.SSIM(7),
        monai.SSIMLoss(2, win_size=7),
        kornia.SSIM(5),
        kornia.SSIM3D(3),
        kornia.SSIMLoss(7, padding="valid"),
        kornia.SSIM3DLoss(3),
        kornia.MS_SSIMLoss(sigmas=(0.5, 1.0, 2.0)),
    ]
    return {
        f"{each.__module__.rpartition('.')[2]}.{type(each).__name__}": each
        for each in accumulators + others
    }


def modules():
    import mssim_torch as m
    from mssim_torch import metrics, restore

    two, mask = (0.4, 0.6), torch.arange(28) > 2
    accumulators = [
        metrics.SSIM(window_size=7, mask=mask),
        metrics.MSSSIM(scale_weights=two),
        metrics.SSIMRho(patch_size=16),
        metrics.SSIMCos(),
        metrics.WeberDistance(a=0.5),
    ]
    for accumulator in accumulators:
        accumulator.update(images()[0].flip(2), images()[1])
    others = [
        m.SSIMLoss(mask=mask, weight=images()[1][0, 0], padding="reflect", data_range=[1, 2]),
        m.L1SSIMLoss(0.3, padding="zeros"),
        m.MSSSIMLoss(scale_weights=two, reduction="none"),
        m.SSIMRhoLoss(weights_from="target"),
        m.SSIMCosLoss(detach_weights=False),
        m.WeberLoss((0.5, 1, 0), 1, channel_weights=(1, 2, 3)),
        m.WeberRatioLoss(floor=0.1),
        restore.Blur(1.5),
        restore.Downsample(2),
        restore.TVDenoiser(noise_std=0.1, iterations=3),
    ]
    return {
        **{f"metrics.{type(each).__name__}": each for each in accumulators},
        **{type(each).__name__: each for each in others},
        **adapters(),
        "NoiseModel": noise_model(),
        "TVDenoiser with a model": restore.TVDenoiser(noise_model=noise_model(), iterations=3),
    }


def parameters(function):
    """Each parameter's name, kind and default. Those behind `**options` count as keywords."""
    listed = []
    for p in inspect.signature(function).parameters.values():
        default = None if p.default is p.empty else repr(p.default)
        listed.append([p.name, p.kind.name, default])
        for keywords in getattr(p.annotation, "__args__", ()) if p.kind is p.VAR_KEYWORD else ():
            listed += [[name, "KEYWORD_ONLY", "..."] for name in keywords.__annotations__]
    return listed


def signatures():
    found = {}
    for module in map(importlib.import_module, PUBLIC_MODULES):
        for name in module.__all__:
            public = getattr(module, name)
            found[f"{module.__name__}:{name}"] = parameters(public)
            for method in ("forward", "update", "save", "load", "agreement", "plot"):
                function = inspect.unwrap(getattr(public, method, None) or (lambda: None))
                if function.__module__.startswith("mssim_torch"):
                    found[f"{module.__name__}:{name}.{method}"] = parameters(function)
    return found


def flags():
    """For each command: its arguments in order, and each spelling of its options."""
    import typer.main

    from mssim_torch.cli.app import app

    return {
        name: {
            "arguments": [p.name for p in command.params if p.param_type_name == "argument"],
            "options": [
                spelling
                for p in command.params
                if p.param_type_name == "option"
                for spelling in (*p.opts, *p.secondary_opts)
            ],
        }
        for name, command in typer.main.get_command(app).commands.items()
    }


def record(folder):
    import mssim_torch
    from mssim_torch import restore

    outcomes = {}
    torch.save(modules(), folder / "modules.pt")
    for name, module in modules().items():
        outcomes[name] = outcome(module)

    sharp = torch.nn.functional.interpolate(images()[1], scale_factor=3, mode="bicubic")
    dictionaries = restore.train_dictionaries([sharp[0]], 2, atoms=8, patches=2000, iterations=2)
    dictionaries.save(folder / "dictionaries.npz")
    outcomes["dictionaries"] = outcome(dictionaries)

    x, y = images()
    loss = mssim_torch.SSIMLoss(padding="reflect", data_range=1)
    program = torch.export.export(loss, (x.requires_grad_(), y))
    program.example_inputs = None
    for node in program.graph.nodes:  # it would hold this machine's paths
        node.meta.pop("stack_trace", None)
    torch.export.save(program, folder / "program.pt2")
    outcomes["program"] = outcome(program.module())
    torch.save(outcomes, folder / "outcomes.pt")

    schema = str(torch.ops.mssim_torch.ssim_pass.default._schema)
    entries = {"operator": schema, **signatures(), **{f"mssim {k}": v for k, v in flags().items()}}
    lines = [f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items()]
    (folder / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
