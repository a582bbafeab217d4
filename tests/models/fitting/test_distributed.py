"""Two processes on gloo, over loopback."""

import copy
from unittest import mock

import pytest
import torch
import torch.distributed as dist

import hdtorch as hd
from tests.checks import VARIED, same, slow_except
from tests.processes import two_ranks
from tests.zoo import ADDITIVE, LAYERS, ROWS, Own, interval


def shards_equal_the_whole(rank, group, names):
    for case in map(ADDITIVE.get, names):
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


def batches_equal_the_whole(rank, group, names):
    for case in map(ADDITIVE.get, names):
        data = *case.data(), torch.linspace(0.5, 2, ROWS)
        whole, batches = (
            case.make(0).fit(*data[:-1], sample_weight=data[-1]),
            list(zip(*(t.split(5) for t in data))),
        )
        for cut in (0, 1, 3):  # With 0, one rank has no batch at all.
            mine = batches[cut:] if rank else batches[:cut]
            state = case.make(0).fit_batches(mine, process_group=group).state_dict()
            for name, tensor in whole.state_dict().items():
                if name.startswith("_posterior."):  # Each solver has its own draws and its own σ.
                    assert state[name].shape == tensor.shape
                else:
                    same(state[name], tensor)


def ridge_picks_alpha_and_learns_the_outputs(rank, group):
    x = 8 * torch.rand(900, generator=torch.Generator().manual_seed(0))
    y = torch.stack([x.sin() + (100 * x).sin(), x], 1)
    whole = hd.RidgeRegressor(interval(0)).fit(x, y)
    halves = zip(x[rank::2].split(50), y[rank::2].split(50))
    for batches in (halves, [(x, y) if rank else ([], [])]):
        model = hd.RidgeRegressor(interval(0)).fit_batches(batches, process_group=group)
        assert model.alpha_ == pytest.approx(whole.alpha_)
        same(model(x), whole(x))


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
    with pytest.raises(ValueError, match="a bad file" if rank else "failed on rank 1"):
        hd.Density(interval(0)).fit_batches(broken_loader(rank), process_group=group)
    with pytest.raises(ValueError, match="same outputs"):
        hd.RidgeRegressor(interval(0), 1.0).fit([1.0], [[1.0] * (1 + rank)], process_group=group)
    model = hd.Density(interval(0))
    with pytest.raises(ValueError, match="only some"):
        (model.fit([1.0]) if rank else model).partial_fit([1.0], process_group=group)


def broken_loader(rank):
    yield [1.0]
    if rank:
        raise ValueError("a bad file")


def ddp_averages_the_gradients(rank):
    def make(seed):
        torch.manual_seed(seed)
        layers = torch.nn.Linear(1, 1), interval(seed, learnable=True), hd.Readout(200, 2, True)
        return torch.nn.Sequential(*layers)

    x, whole = LAYERS["slope"].data()[0][:, None], make(0)
    net = hd.spare_broadcast(torch.nn.parallel.DistributedDataParallel(copy.deepcopy(make(rank))))
    with mock.patch.object(dist, "_broadcast_coalesced") as broadcast:
        for _ in range(2):
            net(x[rank::2]).square().mean().backward()
            whole(x).square().mean().backward()
    assert not any(call.args[1] for call in broadcast.call_args_list)
    for ours, theirs in zip(net.parameters(), whole.parameters()):
        same(ours.grad, theirs.grad)


def ddp_still_broadcasts_other_buffers(rank):
    own = Own(rank)
    net = torch.nn.Sequential(torch.nn.BatchNorm1d(3), hd.Head(own, 2))
    net = hd.spare_broadcast(torch.nn.parallel.DistributedDataParallel(net))
    for _ in range(2):
        own.weight.fill_(rank + 1)
        net(torch.randn(4, 3)).sum().backward()
        assert (own.weight == 1).all()
    assert len(net.modules_buffers) == 4


def worker(rank, names):
    shards_equal_the_whole(rank, dist.group.WORLD, names)
    batches_equal_the_whole(rank, dist.group.WORLD, names)
    ridge_picks_alpha_and_learns_the_outputs(rank, dist.group.WORLD)
    every_rank_hears_of_a_failure(rank, dist.group.WORLD)
    ddp_averages_the_gradients(rank)
    ddp_still_broadcasts_other_buffers(rank)


@pytest.mark.parametrize("is_quick", slow_except([True], [True, False]))
def test_two_processes(is_quick, tmp_path):
    two_ranks(tmp_path, worker, [name for name in ADDITIVE if (name in VARIED) == is_quick])
