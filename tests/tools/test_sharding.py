"""DDP, `fully_shard` and `torch.distributed.checkpoint`, in two processes on gloo."""

import gc
import warnings
import weakref

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save
from torch.distributed.checkpoint.state_dict import get_model_state_dict, set_model_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard

import hdtorch as hd
from tests.checks import same, slow_except
from tests.processes import two_ranks
from tests.stored.test_release import FIRST_FORMAT, part, tensors_of
from tests.tools.support import EVERY, FITTED, QUICK, Network, answers_as, ready, rows
from tests.zoo import ALL


def sharded(module, mesh, **options):
    return fully_shard(
        module if any(True for _ in module.parameters()) else Network(module), mesh=mesh, **options
    )


def ddp_gives_every_rank_the_first_model(rank, names):
    parts = nn.ModuleList(ready(name, rank) for name in names)
    nn.parallel.DistributedDataParallel(parts)
    for name, module in zip(names, parts):
        answers_as(module, name)
    gc.disable()
    wrapper = weakref.ref(nn.parallel.DistributedDataParallel(ready("head")))()
    gc.enable()
    assert wrapper is None


def sharded_modules_answer_and_train(mesh, names):
    for name in names:
        whole, x = ready(name).train().requires_grad_(), rows(name)
        module = sharded(ready(name).train().requires_grad_(), mesh)
        same(y := module(x), expected := whole(x), 1e-4)
        if parameters := list(whole.parameters()):
            y.sin().sum().backward(), expected.sin().sum().backward()
            for ours, theirs in zip(module.parameters(), parameters, strict=True):
                same(ours.grad.full_tensor(), theirs.grad, 1e-4)
    encoder = ready("learnable")
    encoder.log_stretch = nn.Parameter(encoder.log_stretch.detach().reshape(1))  # As torch advises.
    answers_as(fully_shard(encoder, mesh=mesh), "learnable")


def sharding_in_mixed_precision_and_from_meta(mesh):
    for name in ("head", "structured_head", "record_head", "real_head"):
        policy = MixedPrecisionPolicy(torch.bfloat16)
        (y := sharded(ready(name), mesh, mp_policy=policy)(rows(name))).sum().backward()
        assert y.dtype == torch.bfloat16
        same(y.float(), ready(name)(rows(name)), 0.03)
    with torch.device("meta"):
        head = fully_shard(hd.Head(EVERY["projection"].make(0), 2), mesh=mesh)
    head.to_empty(device="cpu").reset_parameters()
    same(head.encoder.weight.full_tensor(), ready("projection").weight)
    assert 0 < head(rows("head")).std() < 10


def checkpoints_load(mesh, names, folder):
    """A fitted model needs a target of its shapes, since torch loads into the target's tensors."""
    saved = nn.ModuleList(sharded(ready(name), mesh) for name in names)
    dcp.save(get_model_state_dict(saved), checkpoint_id=folder)
    parts = []
    for name in names:
        module = ready(name, 1) if name in FITTED else None
        with torch.device("meta"):
            module = sharded(EVERY[name].make(7) if module is None else module.to("meta"), mesh)
        parts.append(module.to_empty(device="cpu"))
    dcp.load(state := get_model_state_dict(parts := nn.ModuleList(parts)), checkpoint_id=folder)
    set_model_state_dict(parts, state)
    for name, module in zip(names, parts.eval()):
        same(module(rows(name)), ready(name)(rows(name)), 1e-4)


def worker(rank, names, folder):
    warnings.simplefilter("ignore")
    mesh = init_device_mesh("cpu", (2,))
    ddp_gives_every_rank_the_first_model(rank, names)
    names = [name for name in names if name != "learnable"]  # Torch shards no scalar parameter.
    sharded_modules_answer_and_train(mesh, names)
    sharding_in_mixed_precision_and_from_meta(mesh)
    checkpoints_load(mesh, names, folder)


@pytest.mark.parametrize("is_quick", slow_except([True], [True, False]))
def test_two_processes(is_quick, tmp_path):
    names = [name for name in EVERY if (name in QUICK) == is_quick]
    two_ranks(tmp_path, worker, names, tmp_path / "checkpoint")


@pytest.mark.filterwarnings("ignore:.*single process")
def test_an_unfitted_model_takes_a_checkpoint_by_way_of_a_file(tmp_path):
    model = EVERY["ridge"].make(7)
    dcp.save(ready("ridge").state_dict(), checkpoint_id=tmp_path)
    with pytest.raises(dcp.CheckpointException, match="Size mismatch"):
        dcp.load(model.state_dict(), checkpoint_id=tmp_path)
    dcp_to_torch_save(tmp_path, tmp_path / "model.pt")
    model.load_state_dict(torch.load(tmp_path / "model.pt"))
    answers_as(model, "ridge")


@pytest.mark.parametrize("count", [24, 240], ids=["rows", "moments"])
def test_saved_statistics_are_in_a_distributed_state_dict(count):
    x, y = (t.repeat_interleave(count // 24, 0) for t in ALL["ridge"].data())
    model = hd.RidgeRegressor(ready("product"), 0.1, save_statistics=True).fit(x, y)
    assert get_model_state_dict(model).keys() == model.state_dict().keys()


@pytest.mark.filterwarnings("ignore:.*single process")
@pytest.mark.parametrize("format", [1, 2])
def test_a_checkpoint_loads_in_place_without_load_state_dict(format, tmp_path):
    # The first release kept no draws of a ridge model, so a target with them has more keys.
    names = (name for name in ALL if FIRST_FORMAT[name] <= format)
    for name in (name for name in names if format == 2 or "ridge" not in name):
        old, target = part(tensors_of(FIRST_FORMAT[name]), name + "/"), ready(name, 1)
        state = part(old, "state/") if format == 1 else ready(name).state_dict()
        dcp.save(state, checkpoint_id=tmp_path / name)
        dcp.load(target.state_dict(), checkpoint_id=tmp_path / name)
        same(target(old["x"]), old["y"] if format == 1 else ready(name)(old["x"]))
