"""Guards a module's constants: the seeds, packed words, labels and bounds that must keep every bit.

Other tools write to a module's buffers directly. Some average them, which ruins an integer, and the
module must ignore that. Others copy in another model's, as `DistributedDataParallel` does, and the
module must adopt those. So each constant exists twice: as a buffer for the tools, and as a private
copy that the module computes with. Each use checks whether the buffer was written to. If so,
`recovery` uses the header to tell the two cases apart, and both copies are brought back in line.
"""

import ctypes
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.func import debug_unwrap

from hdtorch._core.modes import assert_async, is_fake, is_recorded, is_transformed, version
from hdtorch._core.state import checksums
from hdtorch._core.state.header import STAMP_SIZE, Header, Stamp, read_header
from hdtorch._core.state.recovery import Recovery, Tensors
from hdtorch._core.state.roles import Roles, StateError

HEADER = "_header"
# A compiled graph copies a constant in order to choose between its buffer and its private copy.
_MOST_COPIED = 1 << 12  # Elements. A judgement of what is cheap to copy at every call.
_LEAST_KEPT = 0.5  # A judgement: a mean of two headers keeps at least this share of their settings.
_UNSEEN = "after writing to the buffers of a compiled hdtorch module, call train() or eval()"
_UNKNOWN = (
    "it was built from tensors on the meta device, so some of its constants are unknown. Call "
    "load_state_dict, or build it from lists or arrays"
)


class Owner(NamedTuple):
    """What `Constants` needs of its module. It comes with each call, to avoid a reference cycle."""

    buffers: dict[str, Any]
    roles: Roles
    shapes: dict[str, list[int]]  # Of its tensors whose shapes depend on the data.
    derive: Callable[[Mapping[str, Tensor]], Tensors]  # Changed constants -> derived tensors.
    redraw: Callable[[int], Tensors]  # A seed -> the integer constants drawn from it.
    flaw: Callable[[Tensors], str]  # What would be wrong with the module, given these constants.
    refresh: Callable[[], None]  # Called after other constants have been adopted.


class _Seen(NamedTuple):
    """A buffer and its version counter, when it last agreed with the private copy."""

    tensor: Tensor
    version: float


class _Unknown(Tensor):
    """A constant that has yet to be loaded. Only its metadata, such as its shape, can be read."""

    @classmethod
    def __torch_function__(
        cls, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if function.__name__ in ("__get__", "data_ptr", "dim", "numel", "size"):
            return super().__torch_function__(function, types, args, kwargs)
        raise StateError(f"cannot use an hdtorch module: {_UNKNOWN}")


class _Snapshot:
    """Compares a contiguous CPU tensor with its earlier bytes, without the cost of an operator."""

    def __init__(self, tensor: Tensor) -> None:
        self.address = tensor.data_ptr()
        self.memory = (ctypes.c_char * tensor.nbytes).from_address(self.address)
        self.held = self.memory.raw

    def is_unchanged(self, tensor: Tensor) -> bool:
        return tensor.data_ptr() == self.address and self.memory.raw == self.held


class Constants:
    """A module's private copies of its constants, and what it last saw in their buffers.

    While the module is on the meta device they stay on the CPU, so `to_empty` loses none of them.

    Args:
        settings: For the header. None for a module that has no header.
    """

    def __init__(self, settings: dict[str, Any] | None) -> None:
        self.settings = settings
        self.values: Tensors = {}  # The private copies, of the derived tensors too.
        self.problem = ""  # Why the buffers cannot be used, if they cannot.
        self.is_meta = False  # Whether they were last put on the meta device.
        self.shapes_checksum = 0  # Of the shapes that depend on the data.
        self._checksums: dict[str, int] = {}
        self._seen: dict[str, _Seen] = {}
        self._header: Tensor | None = None  # As it was last written, on the module's device.
        self._snapshot: _Snapshot | None = None  # Of the header's buffer, if that is on the CPU.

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
        return self._snapshot.is_unchanged(header) if self._snapshot else version(header) == was

    def get(self, owner: Owner, name: str) -> Tensor:
        """The tensor to compute with, if `is_current` fails. Raises StateError if there is none."""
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
        # An exact copy of a header holds whole numbers. 0.05 is a judgement that allows for drift.
        is_copy = ((header - header.round()).abs() < 0.05).all()
        if name in roles.derived:  # No state dict holds it, so a copy may have skipped it.
            (source,) = roles.source
            has_same_source = (buffers[source] == self.values[source]).all()
            is_copy = is_copy & ((buffer != own).any() | has_same_source)
        assert_async(is_same | is_copy, _UNSEEN)
        return torch.where(is_same, own, buffer)

    def unknown(self, owner: Owner) -> list[str]:
        """The constants that have no values, because they were made from meta tensors."""
        return [name for name, tensor in self._saved(owner).items() if tensor.is_meta]

    # Following what tools wrote

    def has_changed(self, buffers: dict[str, Any]) -> bool:
        """Whether any buffer has changed. It reads a header on a GPU, and so waits for the GPU."""
        if not all(self.is_current(buffers, name) for name in self.values):
            return True
        header = buffers.get(HEADER)
        if not self.values or self._header is None or header.is_cpu:  # type: ignore[union-attr]
            return False
        return not torch.equal(header.round(), self._header)  # type: ignore[union-attr]

    def follow(self, owner: Owner) -> None:
        """Adopts another model's constants from the buffers, or undoes what averaging did to them.

        Buffers that fit no valid model stay as they are, and set `problem`.
        """
        if not self.values or (buffers := self._plain_buffers(owner)) is None:
            return
        if is_recorded() or is_transformed():  # Each watches one thread only, so use another.
            with ThreadPoolExecutor(1) as pool:
                pool.submit(self._follow, owner, buffers).result()
        else:
            self._follow(owner, buffers)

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
        self.store(owner, self.private_copies(owner, changed), device, in_place=True)
        if changed:
            owner.refresh()

    def _refuse(self, problem: str) -> None:
        """From now on no buffer counts as current, so that every use looks at them again."""
        self.problem, self._snapshot = problem, None
        self._seen = {name: seen._replace(version=-1) for name, seen in self._seen.items()}

    def read(self, saved: Tensor) -> Header | None:
        """Parses a header. Returns None if it was wiped out by arithmetic on all the floats of a
        state, such as scaling or pruning. Raises StateError for a mean of two different ones."""
        own = self._header
        try:
            return read_header(saved)
        except StateError:
            if own is not None and saved.is_floating_point() and saved.shape == own.shape:
                if (saved.cpu().round() == own.cpu())[STAMP_SIZE:].float().mean() < _LEAST_KEPT:
                    return None
            raise

    def recover(
        self, owner: Owner, given: Tensors, header: Header | None, is_in_place: bool = False
    ) -> Tensors:
        """The constants that these tensors stand for, on the CPU."""
        held = {n: t if t.is_meta else t.cpu() for n, t in self._saved(owner).items()}
        recovery = Recovery(held, owner.roles, owner.redraw, is_in_place)
        return recovery({name: tensor.detach().cpu() for name, tensor in given.items()}, header)

    def private_copies(self, owner: Owner, found: Tensors) -> Tensors:
        """Private copies of recovered constants, in at least the precision of the present ones."""
        with torch.inference_mode(False):
            return {n: owner.roles.widened(n, self.values[n], t).clone() for n, t in found.items()}

    # Writing

    def store(
        self, owner: Owner, changed: Tensors, device: torch.device, in_place: bool = False
    ) -> None:
        """Takes new constants, and brings all of them and their buffers to a device.

        A buffer that changes becomes a new tensor, so an earlier `state_dict()` stays valid. With
        `in_place` it is overwritten instead, as torch's loading does.
        """
        with torch.inference_mode(False), torch.no_grad():
            home = torch.device("cpu") if device.type == "meta" else device
            values = {
                name: tensor if tensor.is_meta else debug_unwrap(tensor.to(home))
                for name, tensor in (self.values | changed).items()
            }
            derived = owner.derive({name: values[name] for name in changed})
            self.values = values | {name: debug_unwrap(t) for name, t in derived.items()}
            self._checksums = {n: checksums.of_tensor(t) for n, t in self._saved(owner).items()}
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
        """Keeps a loaded header's drift, so that it adds up if an average is loaded every step."""
        own = owner.buffers[HEADER]
        if torch.equal((loaded := loaded.to(own)).round(), own.round()) and not loaded.equal(own):
            with torch.inference_mode(False):
                owner.buffers[HEADER] = loaded.clone()
                self._stamp(owner, own.device, in_place=False)

    def extend(self, owner: Owner, grown: dict[str, tuple[Tensor, Tensor]]) -> None:
        """Takes (private copy, buffer) of constants that grew. It reads only the new rows."""
        for name, (value, buffer) in grown.items():
            more = value[len(self.values[name]) :]
            checksum = checksums.of_tensor(more, self._checksums[name])
            self._checksums = self._checksums | {name: checksum}  # A shallow copy stays as it was.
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
            # A header keeps its drift, so that a slow blend with another model's is detected.
            if torch.equal(old.round() if name == HEADER else old, value):
                return
            if in_place and self._is_same_memory(name, old):
                old.copy_(value)
                return
        buffers[name] = debug_unwrap(value.clone())

    def _stamp(self, owner: Owner, device: torch.device, in_place: bool) -> None:
        """Writes the header, and notes that the buffers agree with the private copies."""
        self.is_meta, is_known = device.type == "meta", not self.unknown(owner)
        learned = (name for name in owner.roles.learned if name in self.values)
        shapes = owner.shapes | {name: list(self.values[name].shape) for name in learned}
        self.shapes_checksum = checksums.joined(shapes) & 0xFFFF
        if self.settings is not None:
            every = self._checksums.items()
            floats = {n: c for n, c in every if self.values[n].is_floating_point()}
            integers = {n: c for n, c in every if n not in floats}
            sums = checksums.joined(integers), checksums.joined(floats), self.shapes_checksum
            header = Header(self.settings, Stamp(self.seed(owner.roles) or 0, *sums)).to_tensor()
            if not is_known:
                header.zero_()  # So that no module will accept it.
            self._header = debug_unwrap(header if self.is_meta else header.to(device))
            self._write_buffer(owner.buffers, HEADER, self._header, device, in_place)
        names = [] if self.is_meta else self._with_header(self.values)
        tensors = {name: debug_unwrap(owner.buffers[name]) for name in names}
        self._seen = {name: _Seen(tensor, version(tensor)) for name, tensor in tensors.items()}
        is_readable = HEADER in tensors and tensors[HEADER].is_cpu
        self.problem, self._snapshot = "", _Snapshot(tensors[HEADER]) if is_readable else None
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
        """Undoes `pickled`. With None it reads the buffers of a module pickled in format 1."""
        header = owner.buffers.get(HEADER)
        if pickled is not None:
            self.settings = pickled["settings"]
        elif header is not None and not header.is_meta:
            self.settings = read_header(header).settings
        guarded = (name for name in owner.buffers if owner.roles.is_guarded(name))
        self.values = {name: owner.buffers[name].clone() for name in guarded}
        self.values |= pickled["values"] if pickled else {}
        self.store(owner, {}, device)

    # The buffers

    def _saved(self, owner: Owner) -> Tensors:
        """The private copies of the constants that a state dict holds."""
        return {name: t for name, t in self.values.items() if name not in owner.roles.derived}

    def _with_header(self, names: Iterable[str]) -> list[str]:
        return [*names] if self.settings is None else [*names, HEADER]

    def _plain_buffers(self, owner: Owner) -> Tensors | None:
        """The saved buffers, or None unless all are plain tensors with values, on one device."""
        buffers = {}
        for name in self._with_header(self._saved(owner)):
            buffers[name] = plain = debug_unwrap(owner.buffers[name])
            is_batched = plain.shape != owner.buffers[name].shape
            if plain.is_meta or is_fake(plain) or is_batched or owner.buffers[name].requires_grad:
                return None
        return buffers if len({tensor.device for tensor in buffers.values()}) == 1 else None

    def _is_same_memory(self, name: str, tensor: Tensor) -> bool:
        """Whether it shares the memory of the buffer last seen, as a `state_dict()` entry does."""
        if (seen := self._seen.get(name)) is None:
            return False
        was = seen.tensor
        is_alike = (tensor.shape, tensor.dtype, tensor.device) == (was.shape, was.dtype, was.device)
        return tensor is was or (is_alike and tensor.data_ptr() == was.data_ptr())

    def _is_alias(self, name: str, tensor: Tensor) -> bool:
        """Whether it shares the memory of the buffer last seen, and has not been written to."""
        if not (self._is_same_memory(name, tensor) and version(tensor) == self._seen[name].version):
            return False
        return name != HEADER or self._snapshot is None or self._snapshot.is_unchanged(tensor)

    def _matches_last_write(self, name: str, tensor: Tensor) -> bool:
        """Whether it equals what the buffer was last given. The private copy may differ by now."""
        own = self.values[name]
        is_alike = not own.is_meta and (tensor.shape, tensor.dtype) == (own.shape, own.dtype)
        return is_alike and checksums.of_tensor(tensor) == self._checksums[name]


def _can_hold(buffer: Tensor, value: Tensor, device: torch.device) -> bool:
    """Whether `value` can be copied into `buffer`, which must own all of its storage."""
    if (buffer.shape, buffer.dtype, buffer.device) != (value.shape, value.dtype, device):
        return False
    if is_fake(buffer) or buffer.is_inference() or not buffer.is_contiguous():
        return False
    is_shared = buffer is value or 0 != buffer.data_ptr() == value.data_ptr()
    return not is_shared and buffer.untyped_storage().nbytes() == buffer.nbytes
