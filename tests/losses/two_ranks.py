"""Run by torchrun: two gloo ranks must match one process."""

import copy

import torch
import torch.distributed as dist

from mssim_torch import L1SSIMLoss, MSSSIMLoss, SSIMLoss, metrics
from tests import reference


def train(model, loss, x, y):
    optimiser = torch.optim.SGD(model.parameters(), lr=0.05)
    for _ in range(3):
        optimiser.zero_grad()
        loss(model(x), y).backward()
        optimiser.step()
    return list(model.parameters())


dist.init_process_group("gloo")
rank = dist.get_rank()
torch.manual_seed(0)
x, y = reference.noisy_pair(4, 2, 24, 24)
for loss in (SSIMLoss(), L1SSIMLoss(), MSSSIMLoss(scale_weights=(0.5, 0.5))):
    alone = torch.nn.Conv2d(2, 2, 3, padding=1).double()
    shared = torch.nn.parallel.DistributedDataParallel(copy.deepcopy(alone))
    torch.testing.assert_close(
        train(shared, loss, x[rank::2], y[rank::2]), train(alone, loss, x, y)
    )

for cut in (1, 0):  # uneven shards, then an empty one
    metric, shard = metrics.SSIM(), slice(cut, None) if rank else slice(cut)
    metric.update(x[shard], y[shard])
    torch.testing.assert_close(metric.compute(), reference.ssim(x, y).mean().float())
print("matched")
dist.destroy_process_group()
