"""Stores the zoo in the current format: `python -m tests.stored.write`. It replaces no file."""

import io
from pathlib import Path
from zipfile import ZipFile

import safetensors.torch
import torch

from hdtorch._state import FORMAT
from tests.zoo import ALL

if __name__ == "__main__":
    path = Path(__file__).with_name(f"format{FORMAT}.safetensors")
    if path.exists():
        raise SystemExit(f"{path} is released, and must stay as it is")
    tensors = {}
    for name, case in ALL.items():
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
    for name in ("ridge", "centroid", "ridge_classifier"):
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
