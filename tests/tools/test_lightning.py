"""Lightning's callback averages all buffers, and swaps them with the model's through `.data`."""

import pytest
import torch
from torch import nn

from tests.tools.support import EVERY, answers_as, ready

lightning = pytest.importorskip("lightning")


class Everything(lightning.LightningModule):
    """Holds every module, and checks them all in each step. Only `shift` trains."""

    def __init__(self, make):
        super().__init__()
        self.parts = nn.ModuleDict({f"{name}_": make(name) for name in EVERY})
        self.shift = nn.Parameter(torch.zeros(()))

    def validation_step(self, *batch):
        for name in EVERY:
            answers_as(self.parts[f"{name}_"], name)

    def training_step(self, *batch):
        self.validation_step()
        return self.shift

    def configure_optimizers(self):
        return torch.optim.SGD([self.shift], 1.0)


@pytest.mark.filterwarnings("ignore")
def test_a_moving_average_of_every_module_validates_and_checkpoints(tmp_path):
    average = lightning.pytorch.callbacks.EMAWeightAveraging(decay=0.9)
    trainer = lightning.Trainer(
        accelerator="cpu",
        max_epochs=2,
        callbacks=[average],
        default_root_dir=tmp_path,
        logger=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    trainer.fit(model := Everything(ready), [0, 1], [0])
    model.validation_step()
    assert -4 < model.shift < -1  # The mean of its steps, and not the last.
    path = trainer.checkpoint_callback.best_model_path
    Everything.load_from_checkpoint(path, make=lambda name: EVERY[name].make(7)).validation_step()
