"""Stores the modules of the zoo that have no file in the current format yet. It replaces no file.

`python -m tests.stored.write format1_heads frozen` names the new file, and any modules to store
as TorchScript too.
"""

import io
import sys
from pathlib import Path
from zipfile import ZipFile

import safetensors.torch
import torch

from hdtorch._core.state.header import FORMAT
from tests.zoo import ALL

if __name__ == "__main__":
    path = Path(__file__).with_name(f"{sys.argv[1]}.safetensors")
    if path.exists() or not path.name.startswith(f"format{FORMAT}"):
        raise SystemExit(f"the name must be new, and start with format{FORMAT}")
    files = path.parent.glob(f"format{FORMAT}*.safetensors")
    held = {key.partition("/")[0] for f in files for key in safetensors.torch.load_file(f)}
    tensors = {}
    for name, case in ALL.items():
        if name in held:
            continue
        module, x = case.ready(), case.data()[0][:4]
        saved = {
            "x": x,
            "y": module(x),
            **{f"state/{k}": v for k, v in module.state_dict().items()},
        }
        if getattr(module, "bipolar", False) and hasattr(module, "packed"):
            saved["words"] = module.packed(x)
        tensors.update({f"{name}/{key}": value.detach().clone() for key, value in saved.items()})
    safetensors.torch.save_file(tensors, path)
    for name in sys.argv[2:]:
        file = io.BytesIO()
        torch.jit.save(torch.jit.script(ALL[name].ready()), file)
        # The debug records hold the paths of this checkout, and most of the bytes.
        with (
            ZipFile(file) as full,
            ZipFile(path.with_name(f"format{FORMAT}_{name}.pt"), "w") as lean,
        ):
            for entry in full.infolist():
                if not entry.filename.endswith(".debug_pkl"):
                    lean.writestr(entry, full.read(entry))
