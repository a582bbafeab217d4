"""Guards a module's constants: the seeds, packed words, labels and bounds that must keep every bit.

Tools write to a module's buffers behind its back. Some average them, which ruins an integer. Others
copy in another model's, as `DistributedDataParallel` does, and the module must then follow. So each
constant exists twice. The buffer is for the tools, and the module computes with a copy of its own.
Before it does, it looks whether a buffer was written to. If so, `recovery` tells from the header
which of the two things happened, and both copies are put right.
"""

import contextlib
import ctypes
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.func import debug_unwrap

from hdtorch._core.modes import assert_async, is_fake, is_recorded, is_transformed, version
from hdtorch._core.state import checksums
from hdtorch._core.state.header import STAMP_SIZE, Header, Stamp, read_header
from hdtorch._core.state.recovery import Recovery, Tensors
from hdtorch._core.state.roles import Roles, StateError

T = TypeVar("T")
HEADER = "_header"
# Up to this size a compiled graph picks between the buffer and the own copy, which copies them.
_MOST_COPIED = 1 << 12
_LEAST_KEPT = 0.5  # The share of a header's settings that any mean of two leaves as they are.
_UNSEEN = "after writing to the buffers of a compiled hdtorch module, call train() or eval()"
_UNKNOWN = (
    "it was built from tensors on the meta device, so some of its constants are unknown. Call "
    "load_state_dict, or build it from lists or arrays"
)


class Owner(NamedTuple):
    """What a module tells its `Constants` with each call, so that they need not refer to it."""

    buffers: dict[str, Any]
    roles: Roles
    shapes: dict[str, list[int]]  # Of its tensors whose shapes depend on the data.
    derive: Callable[[Mapping[str, Tensor]], Tensors]  # What follows from constants that changed.
    redraw: Callable[[int], Tensors]  # From a seed to the integers that follow from it.
    flaw: Callable[[Tensors], str]  # What would be wrong with the module, given these constants.
    refresh: Callable[[], None]  # To call once it has followed a tool to other constants.


class _Seen(NamedTuple):
    """A buffer, when it last agreed with the module's own copy."""

    tensor: Tensor
    version: float


class _Unknown(Tensor):
    """A constant that has yet to be loaded. The tools that load it may ask for its form only."""

    @classmethod
    def __torch_function__(
        cls, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if function.__name__ in ("__get__", "data_ptr", "dim", "numel", "size"):
            return super().__torch_function__(function, types, args, kwargs)
        raise StateError(f"cannot use an hdtorch module: {_UNKNOWN}")


class _Watch:
    """Compares a contiguous CPU tensor with what it held, without the cost of an operator."""

    def __init__(self, tensor: Tensor) -> None:
        self.address = tensor.data_ptr()
        self.memory = (ctypes.c_char * tensor.nbytes).from_address(self.address)
        self.held = self.memory.raw

    def is_unchanged(self, tensor: Tensor) -> bool:
        return tensor.data_ptr() == self.address and self.memory.raw == self.held


class Constants:
    """The copies that one module computes with, and what it last saw in its buffers.

    While the module is on the meta device they wait on the CPU, so `to_empty` loses none of them.

    Args:
        settings: For the header. None for a module that has no header.
    """

    def __init__(self, settings: dict[str, Any] | None) -> None:
        self.settings = settings
        self.values: Tensors = {}  # With what is derived from them.
        self.problem = ""  # Why the buffers cannot be used, if they cannot.
        self.is_meta = False  # Whether they were last put on the meta device.
        self.shapes_checksum = 0  # Of the shapes that depend on the data.
        self._checksums: dict[str, int] = {}
        self._seen: dict[str, _Seen] = {}
        self._header: Tensor | None = None  # As it was last written, on the module's device.
        self._watch: _Watch | None = None  # On the header, if that is on the CPU.

    # Reading

    def is_current(self, buffers: dict[str, Any], name: str) -> bool:
        """Whether neither this buffer nor the header has changed. It never waits for a GPU.

        A write through `.data` leaves no trace but its values, and so is seen here only if it
        changes a header on the CPU.
        """
        seen = self._seen.get(name)
        if seen is None or buffers[name] is not seen.tensor or version(seen.tensor) != seen.version:
            return False
        if self.settings is None:
            return True
        header, (tensor, was) = buffers[HEADER], self._seen[HEADER]
        if header is not tensor:
            return False
        return self._watch.is_unchanged(header) if self._watch else version(header) == was

    def get(self, owner: Owner, name: str) -> Tensor:
        """The tensor to compute with, where the buffers are not current.

        Raises StateError if they describe no model.
        """
        buffers = self._plain_buffers(owner)
        if buffers is not None:
            if not all(self._is_alias(key, tensor) for key, tensor in buffers.items()):
                self.follow(owner)
            if self.problem == _UNKNOWN:
                return owner.buffers[name].as_subclass(_Unknown)
            if self.problem:
                raise StateError(self.problem)
            return self.values[name]
        # The buffers stand in for real ones: on meta, in an export, or as an ensemble under vmap.
        if is_recorded() and self._seen:  # The saved graph will hold the real ones.
            self.follow(owner._replace(buffers={n: s.tensor for n, s in self._seen.items()}))
            if self.problem:
                raise StateError(self.problem)
        elif name in owner.roles.derived and is_transformed():
            return owner.derive({key: owner.buffers[key] for key in self._saved(owner)})[name]
        return owner.buffers[name]

    def get_compiled(self, buffers: dict[str, Any], roles: Roles, name: str) -> Tensor:
        """As `get`, in operators that torch.compile can record.

        A graph can follow an exact copy of another model's small constants. Other writes make it
        fail, until eager code has looked at them.
        """
        if self.problem:
            raise StateError(self.problem)
        own, buffer = self.values[name], buffers[name]
        if own.shape != buffer.shape or own.device != buffer.device:
            return buffer
        if self._header is None:
            return own
        header = buffers[HEADER]
        is_same = (header.round() == self._header).all()
        if own.numel() > _MOST_COPIED:
            assert_async(is_same, _UNSEEN)
            return own
        is_copy = ((header - header.round()).abs() < 0.05).all()
        if name in roles.derived:  # No state dict holds it, so a copy may have passed it by.
            (source,) = roles.source
            is_copy = is_copy & (
                (buffer != own).any() | (buffers[source] == self.values[source]).all()
            )
        assert_async(is_same | is_copy, _UNSEEN)
        return torch.where(is_same, own, buffer)

    def unknown(self, owner: Owner) -> list[str]:
        return [name for name in self._saved(owner) if self.values[name].is_meta]

    # Following what tools wrote

    def has_changed(self, buffers: dict[str, Any]) -> bool:
        """Whether any buffer has. It also reads a header on a GPU, and so waits for that."""
        if not all(self.is_current(buffers, name) for name in self.values):
            return True
        header = buffers.get(HEADER)
        if not self.values or self._header is None or header.is_cpu:  # type: ignore[union-attr]
            return False
        return not torch.equal(header.round(), self._header)  # type: ignore[union-attr]

    def follow(self, owner: Owner) -> None:
        """Adopts another model's constants from the buffers, or undoes what averaging did to them.

        Buffers that describe no model stay as they are, and set `problem`.
        """
        if (buffers := self._plain_buffers(owner)) is not None and self.values:
            _unobserved(lambda: self._follow(owner, buffers))

    def _follow(self, owner: Owner, buffers: Tensors) -> None:
        pairs = ((owner.buffers[name], value) for name, value in self.values.items())
        if not self.has_changed(owner.buffers) and all(torch.equal(*pair) for pair in pairs):
            return
        given = {name: tensor for name, tensor in buffers.items() if name != HEADER}
        replaced = [not self._is_same_memory(name, tensor) for name, tensor in buffers.items()]
        try:
            # Trust the header only if it and the constants were all replaced, or all kept.
            is_together = HEADER in buffers and len(set(replaced)) == 1
            header = self.read(buffers[HEADER]) if is_together else None
            if header is not None:
                header.require(self.settings or header.settings)
            found = self.recover(owner, given, header, is_in_place=not any(replaced))
            changed = {n: t for n, t in found.items() if not self._matches_last_write(n, t)}
            for name, tensor in changed.items():
                owner.roles.check(name, self.values[name], tensor)
            if changed and (flaw := owner.flaw(found)):
                raise StateError(f"it is damaged: {flaw}")
        except StateError as error:
            self._refuse(_UNKNOWN if self.unknown(owner) else str(error))
            return
        device = next(iter(buffers.values())).device
        self.store(owner, self.owned(owner, changed), device, in_place=True)
        if changed:
            owner.refresh()

    def _refuse(self, problem: str) -> None:
        """From now on no buffer counts as current, so that every use looks at them again."""
        self.problem, self._watch = problem, None
        self._seen = {name: seen._replace(version=-1) for name, seen in self._seen.items()}

    def read(self, saved: Tensor) -> Header | None:
        """A header that is offered to the module. None if arithmetic on all the floats of a state
        has wiped it out, as scaling or pruning them does. A mean of two leaves their settings."""
        own = self._header
        if own is not None and saved.is_floating_point() and saved.shape == own.shape:
            if (saved.cpu().round() == own.cpu())[STAMP_SIZE:].float().mean() < _LEAST_KEPT:
                with contextlib.suppress(StateError):
                    return read_header(saved)
                return None
        return read_header(saved)

    def recover(
        self, owner: Owner, given: Tensors, header: Header | None, is_in_place: bool = False
    ) -> Tensors:
        """The constants that these tensors stand for, on the CPU."""
        held = {name: _on_cpu(self.values[name]) for name in self._saved(owner)}
        recovery = Recovery(held, owner.roles, owner.redraw, is_in_place)
        return recovery({name: tensor.detach().cpu() for name, tensor in given.items()}, header)

    def owned(self, owner: Owner, found: Tensors) -> Tensors:
        """Copies of recovered constants, as wide as those that they replace."""
        with torch.inference_mode(False):
            return {n: owner.roles.widened(n, self.values[n], t).clone() for n, t in found.items()}

    # Writing

    def store(
        self, owner: Owner, changed: Tensors, device: torch.device, in_place: bool = False
    ) -> None:
        """Takes new constants, and brings all of them and their buffers to a device.

        The buffers are new tensors where they differ, so an earlier `state_dict()` stays whole; or
        with `in_place` they are written to, as torch's loading does.
        """
        with torch.inference_mode(False), torch.no_grad():
            home = torch.device("cpu") if device.type == "meta" else device
            values = {
                name: tensor if tensor.is_meta else debug_unwrap(tensor.to(home))
                for name, tensor in (self.values | changed).items()
            }
            derived = owner.derive({name: values[name] for name in changed})
            self.values = values | {name: debug_unwrap(t) for name, t in derived.items()}
            self._checksums = {n: checksums.of_tensor(values[n]) for n in self._saved(owner)}
            for name, tensor in self.values.items():
                self._write_buffer(owner.buffers, name, tensor, device, in_place)
            self._stamp(owner, device, in_place)

    def load(
        self, owner: Owner, loaded: Tensors, header: Tensor | None, device: torch.device
    ) -> None:
        """As `store`, but in place as far as shapes are fixed, which a CUDA graph relies on."""
        loaded = dict(loaded)
        for name, tensor in loaded.items():
            own = self.values[name]
            if name not in owner.roles.learned and _can_hold(own, tensor, device):
                loaded[name] = own.copy_(tensor)
        self.store(owner, loaded, device, in_place=not owner.roles.learned)
        if header is not None and not (header.is_meta or self.is_meta or self.problem):
            self._keep_drift(owner, header.detach())

    def _keep_drift(self, owner: Owner, loaded: Tensor) -> None:
        """Of a loaded header, so that it adds up where a moving average is loaded at every step."""
        own = owner.buffers[HEADER]
        if torch.equal((loaded := loaded.to(own)).round(), own.round()) and not loaded.equal(own):
            with torch.inference_mode(False):
                owner.buffers[HEADER] = loaded.clone()
                self._stamp(owner, own.device, in_place=False)

    def extend(self, owner: Owner, grown: dict[str, tuple[Tensor, Tensor]]) -> None:
        """Takes the own copy and the buffer of constants with more rows. It reads only those."""
        for name, (value, buffer) in grown.items():
            more = value[len(self.values[name]) :]
            self._checksums[name] = checksums.of_tensor(more, self._checksums[name])
            self.values, owner.buffers[name] = self.values | {name: value}, buffer
        with torch.inference_mode(False):
            self._stamp(owner, buffer.device, False)

    def _write_buffer(
        self, buffers: Tensors, name: str, value: Tensor, device: torch.device, in_place: bool
    ) -> None:
        """Makes a buffer hold this value, in memory of its own."""
        old = buffers.get(name)
        if device.type == "meta" or value.is_meta:
            buffers[name] = torch.zeros_like(value, device=device)
            return
        if old is not None and _can_hold(old := debug_unwrap(old), value, device):
            # A header keeps its drift, so that a slow blend with another model's adds up and shows.
            if torch.equal(old.round() if name == HEADER else old, value):
                return
            if in_place and self._is_same_memory(name, old):
                old.copy_(value)
                return
        buffers[name] = debug_unwrap(value.clone())

    def _stamp(self, owner: Owner, device: torch.device, in_place: bool) -> None:
        """Writes the header, and notes that the buffers agree with the module's own copies."""
        self.is_meta, is_known = device.type == "meta", not self.unknown(owner)
        learned = (name for name in owner.roles.learned if name in self.values)
        shapes = owner.shapes | {name: list(self.values[name].shape) for name in learned}
        self.shapes_checksum = checksums.joined(shapes) & 0xFFFF
        if self.settings is not None:
            floats = {n for n in self._checksums if self.values[n].is_floating_point()}
            stamp = Stamp(
                seed=self.seed(owner.roles) or 0,
                integers=checksums.joined(
                    {n: c for n, c in self._checksums.items() if n not in floats}
                ),
                floats=checksums.joined({n: self._checksums[n] for n in floats}),
                shapes=self.shapes_checksum,
            )
            header = Header(self.settings, stamp).to_tensor() * int(
                is_known
            )  # Zeros cannot be read.
            self._header = debug_unwrap(header if self.is_meta else header.to(device))
            self._write_buffer(owner.buffers, HEADER, self._header, device, in_place)
        names = [] if self.is_meta else [*self.values, *[HEADER] * (self.settings is not None)]
        tensors = {name: debug_unwrap(owner.buffers[name]) for name in names}
        self._seen = {name: _Seen(tensor, version(tensor)) for name, tensor in tensors.items()}
        is_readable = HEADER in tensors and tensors[HEADER].is_cpu
        self.problem, self._watch = "", _Watch(tensors[HEADER]) if is_readable else None
        if not (is_known or self.is_meta):
            self._refuse(_UNKNOWN)

    def seed(self, roles: Roles) -> int | None:
        seeds = (self.values[name] for name in roles.seeded if name in self.values)
        return next((int(t.flatten()[0]) for t in seeds if not t.is_meta), None)

    # Pickling

    def pickled(self) -> dict[str, Any]:
        """Plain data. The values are left out where the buffers hold them."""
        if self.problem not in ("", _UNKNOWN):
            raise StateError(f"cannot copy a module whose buffers are of no use: {self.problem}")
        is_apart = self.is_meta or bool(self.problem)
        return {"settings": self.settings, "values": self.values if is_apart else {}}

    def unpickle(self, owner: Owner, pickled: dict[str, Any] | None, device: torch.device) -> None:
        """With None, from the buffers of a module that was pickled in format 1."""
        header = owner.buffers.get(HEADER)
        if pickled is not None:
            self.settings = pickled["settings"]
        elif header is not None and not header.is_meta:
            self.settings = read_header(header).settings
        guarded = (name for name in owner.buffers if owner.roles.is_guarded(name))
        self.values = {name: owner.buffers[name].clone() for name in guarded}
        self.values |= pickled["values"] if pickled else {}
        self.store(owner, {}, device)

    # What it saw

    def _saved(self, owner: Owner) -> list[str]:
        return [name for name in self.values if name not in owner.roles.derived]

    def _plain_buffers(self, owner: Owner) -> Tensors | None:
        """Those that a state holds, or None unless they all have values, on one device."""
        buffers = {}
        for name in (*self._saved(owner), *[HEADER] * (self.settings is not None)):
            buffers[name] = plain = debug_unwrap(owner.buffers[name])
            is_batched = plain.shape != owner.buffers[name].shape
            if plain.is_meta or is_fake(plain) or is_batched or owner.buffers[name].requires_grad:
                return None
        return buffers if len({tensor.device for tensor in buffers.values()}) == 1 else None

    def _is_same_memory(self, name: str, tensor: Tensor) -> bool:
        """As the buffer that it saw. `state_dict()` and `detach()` give such tensors."""
        if (seen := self._seen.get(name)) is None:
            return False
        was = seen.tensor
        is_alike = (tensor.shape, tensor.dtype, tensor.device) == (was.shape, was.dtype, was.device)
        return tensor is was or (is_alike and tensor.data_ptr() == was.data_ptr())

    def _is_alias(self, name: str, tensor: Tensor) -> bool:
        """Whether it is that buffer, unchanged."""
        if not (self._is_same_memory(name, tensor) and version(tensor) == self._seen[name].version):
            return False
        return name != HEADER or self._watch is None or self._watch.is_unchanged(tensor)

    def _matches_last_write(self, name: str, tensor: Tensor) -> bool:
        """Whether it is what the buffer was last given. The own copy may have been edited since."""
        own = self.values[name]
        is_alike = not own.is_meta and (tensor.shape, tensor.dtype) == (own.shape, own.dtype)
        return is_alike and checksums.of_tensor(tensor) == self._checksums[name]


def _unobserved(work: Callable[[], T]) -> T:
    """Does it out of sight of a trace, an export or torch.func, which each watch one thread."""
    if not (is_recorded() or is_transformed()):
        return work()
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(work).result()


def _on_cpu(tensor: Tensor) -> Tensor:
    return tensor if tensor.is_meta else tensor.cpu()


def _can_hold(buffer: Tensor, value: Tensor, device: torch.device) -> bool:
    if (buffer.shape, buffer.dtype, buffer.device) != (value.shape, value.dtype, device):
        return False
    if is_fake(buffer) or buffer.is_inference() or not buffer.is_contiguous():
        return False
    is_shared = buffer is value or 0 != buffer.data_ptr() == value.data_ptr()
    return not is_shared and buffer.untyped_storage().nbytes() == buffer.nbytes
