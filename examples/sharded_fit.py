"""Fits ridge on shards: `torchrun --nproc-per-node 2 examples/sharded_fit.py`."""

import torch
import torch.distributed as dist

import hdtorch as hd

dist.init_process_group("gloo")
rank, ranks = dist.get_rank(), dist.get_world_size()

torch.manual_seed(0)
x = torch.rand(20_000, 2)
y = (6 * x[:, 0]).sin() * x[:, 1] + 0.1 * torch.randn(len(x))

# Every rank builds the same encoder, and passes only its own rows.
encoder = hd.ProductEncoder(hd.IntervalEncoder(0, 1, 1.0, 2048, seed=j) for j in range(2))
shard = slice(rank, None, ranks)
model = hd.RidgeRegressor(encoder, alpha=1.0).fit(
    x[shard], y[shard], process_group=dist.group.WORLD
)

if rank == 0:
    alone = hd.RidgeRegressor(encoder, alpha=1.0).fit(x, y)
    print(f"largest difference from one process: {(model(x) - alone(x)).abs().max():.1e}")
dist.destroy_process_group()
