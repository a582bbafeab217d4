"""The buffer `_header`, which records the class and the settings that a saved state belongs to.

In format 1 it is JSON in bytes: `{"format": 1, "class": "Readout", "dim": 640, ...}`. Format 2
holds each byte as a float32 and reads it by rounding, so it survives both averaging and a cast to
bfloat16. It also writes a stamp over the first 23 bytes, up to the name of the class:

| Bytes | Field |
|---|---|
| 1 | The format |
| 8 | The seed, which averaging would round in its own int64 tensor |
| 4, 4 | Checksums of the integer constants, and of the float ones |
| 2 | A checksum of the shapes that depend on the data |
| 4 | A checksum of the header itself, which a mean of two different headers fails |

So both formats have the same keys and shapes. They must: Hugging Face, PEFT and
`torch.distributed.checkpoint` match a file to a module by those, before any code of ours sees it.
"""

import json
import struct
import zlib
from collections.abc import Container
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hdtorch._core.state.roles import StateError

FORMAT = 2
_FIELDS, _CHECKSUM = struct.Struct("<BqIIH"), struct.Struct("<I")
STAMP_SIZE = _FIELDS.size + _CHECKSUM.size
_OPENING = '{"class": '  # What the stamp leaves out of the settings.
_UNREADABLE = (
    "its header cannot be read. Either it is damaged, or it is a mean of models that differ in a "
    "seed, a setting or a 1-bit weight, and such a mean is no model. Average only copies of one "
    "model, or models that were built with the same seeds"
)


class Stamp(NamedTuple):
    """The module's seed, and three checksums of its tensors."""

    seed: int
    integers: int
    floats: int
    shapes: int


class Header(NamedTuple):
    settings: dict[str, Any]  # The class, and the arguments that a saved state must share.
    stamp: Stamp | None  # None in format 1.
    dtype: torch.dtype = torch.float32  # Any other means that the whole state was cast.

    def to_tensor(self) -> Tensor:
        """In the current format, on the CPU."""
        assert self.stamp is not None
        fields = _FIELDS.pack(FORMAT, *self.stamp)
        text = json.dumps(self.settings).removeprefix(_OPENING).encode()
        data = fields + _CHECKSUM.pack(zlib.crc32(fields + text)) + text
        return torch.frombuffer(bytearray(data), dtype=torch.uint8).float()

    def require(self, settings: dict[str, Any], ignore: Container[str] = ()) -> None:
        """Raises StateError unless it was saved with these settings, except `ignore`."""
        for key in {**settings, **self.settings}:
            # A newer option is left out while it is off, so that older headers still match.
            was, now = self.settings.get(key, False), settings.get(key, False)
            if was != now and key not in ignore:
                raise StateError(
                    f"it was saved with {key}={was!r}, but this one has {key}={now!r}. Build it as "
                    "it was, or leave out all of its keys and load with strict=False"
                )


def read_header(saved: Any) -> Header:
    """Parses either format. Raises StateError for one that is damaged, averaged or newer."""
    try:
        data = bytes(map(round, saved.tolist()))
        if data.startswith(b"{"):
            settings, stamp = json.loads(data), None
            version = int(settings.pop("format"))
        else:
            fields, text = data[: _FIELDS.size], data[STAMP_SIZE:]
            if _CHECKSUM.unpack_from(data, _FIELDS.size) != (zlib.crc32(fields + text),):
                raise StateError(_UNREADABLE)
            version, *numbers = _FIELDS.unpack(fields)
            settings, stamp = json.loads(_OPENING.encode() + text), Stamp(*numbers)
    except (AttributeError, KeyError, OverflowError, TypeError, ValueError, struct.error):
        raise StateError(_UNREADABLE) from None
    if version > FORMAT:
        raise StateError(
            f"it has the newer format {version}, and this hdtorch reads {FORMAT}; upgrade it"
        )
    return Header(settings, stamp, saved.dtype)
