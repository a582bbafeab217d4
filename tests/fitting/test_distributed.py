"""Two processes on gloo, over loopback."""

import copy
import datetime
import os
import sys

import pytest
import torch
import torch.distributed as dist

import hdtorch as hd
from tests.checks import same
from tests.zoo import LAYERS, MODELS, ROWS, interval


def shards_equal_the_whole(rank, group):
    for case in MODELS.values():
        if not hasattr(case.make(0), "partial_fit"):
            continue
        data, w = case.data(), torch.linspace(0.5, 2, ROWS)
        expected = case.make(0).fit(*data, sample_weight=w)(data[0])
        for cut in (0, 2, 15):
            rows = slice(cut, None) if rank else slice(cut)
            model = case.make(0).fit(
                *(t[rows] for t in data), sample_weight=w[rows], process_group=group
            )
            same(model(data[0]), expected)
        model = case.make(0).fit(*(t[:10] for t in data), sample_weight=w[:10])
        model.partial_fit(*(t[10 + rank :: 2] for t in (*data, w)), process_group=group)
        same(model(data[0]), expected)


def every_rank_hears_of_a_failure(rank, group):
    with pytest.raises(ValueError, match="encoders differ"):
        hd.Density(interval(rank)).fit([1.0], process_group=group)
    with pytest.raises(ValueError, match="settings"):
        hd.RidgeRegressor(interval(0), 1.0 + rank).fit([1.0], [1.0], process_group=group)
    with pytest.raises(ValueError, match="NaN"):
        hd.Density(interval(0)).fit([torch.nan if rank else 1.0], process_group=group)
    with pytest.raises(ValueError, match="unknown symbol"):
        hd.CentroidClassifier(hd.SymbolEncoder(2, 64, seed=0)).fit(
            [5 * rank], [0], process_group=group
        )
    with pytest.raises(ValueError, match="at least one row"):
        hd.Density(interval(0)).fit([], process_group=group)


def ddp_averages_the_gradients(rank):
    def make(seed):
        torch.manual_seed(seed)
        layers = torch.nn.Linear(1, 1), interval(seed, learnable=True), hd.Readout(200, 2, True)
        return torch.nn.Sequential(*layers)

    x, whole = LAYERS["slope"].data()[0][:, None], make(0)
    net = torch.nn.parallel.DistributedDataParallel(copy.deepcopy(make(rank)))
    for _ in range(2):
        net(x[rank::2]).square().mean().backward()
        whole(x).square().mean().backward()
    for ours, theirs in zip(net.parameters(), whole.parameters()):
        same(ours.grad, theirs.grad)


def worker(rank, path):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    timeout = datetime.timedelta(seconds=60)
    dist.init_process_group("gloo", f"file://{path}", timeout, world_size=2, rank=rank)
    shards_equal_the_whole(rank, dist.group.WORLD)
    every_rank_hears_of_a_failure(rank, dist.group.WORLD)
    ddp_averages_the_gradients(rank)
    dist.destroy_process_group()


def test_two_processes(tmp_path):
    torch.multiprocessing.spawn(worker, (tmp_path / "store",), 2)
