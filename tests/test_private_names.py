"""A torch that has renamed its private names costs fast paths, and nothing else."""

from tests.processes import forked_pytest

# Torch's own code needs the names, so they are gone only while hdtorch looks for them.
CODE = """
import contextlib, sys
from unittest import mock
import torch

NAMES = {
    "torch": "_assert_async",
    "torch._C": "_AutoDispatchBelowAutograd _are_functorch_transforms_active"
    " _after_autograd_keyset",
    "torch._functorch.utils": "enable_single_level_autograd_function",
    "torch._subclasses.fake_tensor": "FakeTensor",
    "torch.autograd.forward_ad": "_current_level _set_fwd_grad_enabled",
    "torch.autograd.function": "_SingleLevelFunction",
    "torch.nn.modules.module": "_global_forward_pre_hooks",
}
with contextlib.ExitStack() as stack:
    for module, names in NAMES.items():
        stack.enter_context(mock.patch.dict(held := vars(sys.modules[module])))
        for name in names.split():
            del held[name]
    import hdtorch
assert hdtorch._core.modes.below_autograd is contextlib.nullcontext
"""
CHOSEN = "(every_mode or vmap_equals or each_sample) and (structured_head or readout or image_c)"


def test_layers_and_their_gradients_work_without_torchs_private_names():
    forked_pytest("tests/contract/test_func.py", "-k", CHOSEN, before=CODE)
