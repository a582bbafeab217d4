"""Recovers a module's constants from tensors that a tool may have averaged or cast.

Averaging copies of one model goes through floats. That keeps 24 bits of a seed or a packed word,
may truncate a label, changes a float's last digits, and may turn infinity into NaN. The stamp in
the header survives it. So the true constants are the candidate that has the stamp's checksum: the
given tensors rounded back, those drawn again from the seed, or those that the module holds already.
Values that averaging cannot have produced are a deliberate edit, and are taken as they are.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from hdtorch._core.state import checksums
from hdtorch._core.state.header import Header, Stamp
from hdtorch._core.state.roles import Roles, StateError

Tensors = dict[str, Tensor]
# The relative drift of a long moving average. With a decay of 0.9999 it was 1.3·10⁻⁴ in float32.
_DRIFT = {torch.float32: 1e-3, torch.float64: 1e-11}
_LEAST_TRUNCATED = 3  # Float arithmetic leaves 0, 1 and 2 exact.
# These two limits are judgements that bound the time of a search.
_MOST_SEARCHED = 10  # For up to this many small integers, every pattern of truncation is tried.
_MOST_SUMMED = 1024  # Models in an integer mean, whose sum of seeds may have overflowed.


@dataclass(frozen=True)
class Recovery:
    """What a module knows when it is offered tensors for some of its constants."""

    held: Mapping[str, Tensor]  # All of its constants so far, on the CPU or on meta.
    roles: Roles
    redraw: Callable[[int], Tensors]  # A seed -> the integer constants drawn from it.
    # Whether a tool wrote into the module's own buffers. If not, the tensors come from elsewhere.
    is_in_place: bool

    def __call__(self, given: Tensors, header: Header | None) -> Tensors:
        """The constants that the given tensors stand for. Raises StateError if they are lost."""
        given = {n: t.byte() if t.dtype == torch.bool else t for n, t in given.items()}  # Format 1.
        stamp = header and header.stamp
        if stamp and self._has_another_seed(given, stamp.seed):
            stamp = None
        floats = {
            name: tensor
            for name, tensor in given.items()
            if tensor.is_floating_point() and self.held[name].is_floating_point()
        }
        integers = {name: tensor for name, tensor in given.items() if name not in floats}
        if stamp is not None and given.keys() == self.held.keys():
            integers = self._by_checksum(integers, stamp)
        else:
            integers = self._without_checksum(integers, stamp)
        held_checksum = checksums.of_kind(self.held, floats=True)
        are_held = stamp.floats == held_checksum if stamp else self.is_in_place
        for name, tensor in floats.items():
            held = self.held[name]
            if held.is_meta or held.shape != tensor.shape:
                continue
            floats[name] = tensor.where(~(tensor.isnan() & held.isinf()), held.to(tensor.dtype))
            if are_held and tensor.dtype in (held.dtype, header and header.dtype):
                drift = _DRIFT.get(tensor.dtype, 0.0)
                if floats[name].allclose(held.to(tensor.dtype), drift, 0.0):
                    floats[name] = held
        return integers | floats

    def _has_another_seed(self, given: Tensors, stamped: int) -> bool:
        """Whether the seed was edited: it is neither the held one nor an average of the stamp's."""
        for name in self.roles.seeded:
            if name in given and given[name].dtype == torch.int64:
                seed, held = int(given[name].flatten()[0]), self.held[name].flatten()[0]
                is_held = not held.is_meta and seed == int(held)
                excess = seed - stamped + 1
                is_summed = any(excess * n % 2**64 <= n for n in range(1, _MOST_SUMMED))
                return not (is_held or is_summed or seed == int(float(seed)))
        return False

    def _by_checksum(self, given: Tensors, stamp: Stamp) -> Tensors:
        for candidate in self._candidates(given, stamp.seed):
            candidate = self._with_seed(candidate, stamp.seed)
            if checksums.of_kind(candidate, floats=False) == stamp.integers:
                return candidate
        # No candidate matches, so they were edited or they are lost. Averaging leaves no int64 at
        # full precision, and would have left small integers among the candidates.
        if not any(tensor.is_floating_point() for tensor in given.values()):
            were_held = stamp.integers == checksums.of_kind(self.held, floats=False)
            if any(map(_has_full_precision, given.values())) or (
                all(map(_is_small, given.values())) and (were_held or _are_few(given))
            ):
                return self._with_seed(given, stamp.seed)
        raise self._lost(given)

    def _candidates(self, given: Tensors, seed: int) -> Iterator[Tensors]:
        yield given
        yield (rounded := {name: _rounded(t, self.held[name].dtype) for name, t in given.items()})
        yield rounded | self.redraw(seed)
        others = (name for name in given if name not in self.roles.seeded)
        if all(given[n].is_floating_point() or self._is_averaged(n, given[n]) for n in others):
            yield {name: self.held[name] for name in given}
        for name, tensor in rounded.items() if _are_few(rounded) else ():
            for steps in itertools.product((0, 1), repeat=tensor.numel()):
                shifts = tensor.new_tensor(steps).view_as(tensor) * tensor.sign()
                if not self._is_renumbered(shifts) and not shifts[tensor.abs() < 2].any():
                    yield rounded | {name: tensor + shifts}

    def _without_checksum(self, given: Tensors, stamp: Stamp | None) -> Tensors:
        """Recovers integers in format 1, or where some keys were left out."""
        found = {}
        for name, tensor in given.items():
            may_be_averaged = self.is_in_place or tensor.is_floating_point()
            if may_be_averaged and self._is_averaged(name, tensor):
                tensor = self.held[name]
            elif tensor.numel() == 0 or (name in self.roles.seeded and stamp is not None):
                tensor = _rounded(tensor, self.held[name].dtype)
            elif (tensor.is_floating_point() and name not in self.roles.learned) or (
                name in self.roles.seeded and is_rounded(tensor)
            ):
                raise self._lost(given)
            found[name] = tensor
        return found if stamp is None else self._with_seed(found, stamp.seed)

    def _with_seed(self, tensors: Tensors, seed: int) -> Tensors:
        tensors = dict(tensors)
        for name in self.roles.seeded:
            if name in tensors and tensors[name].dtype == torch.int64:
                tensors[name] = tensors[name].clone(memory_format=torch.contiguous_format)
                tensors[name].view(-1)[0] = seed
        return tensors

    def _is_averaged(self, name: str, given: Tensor) -> bool:
        """Whether integers are what averaging may have left of the held ones."""
        held = self.held[name]
        if held.is_meta or held.shape != given.shape:
            return False
        if given.dtype == torch.int64 and (given.double().long() != given).any():
            return torch.equal(given, held)
        sizes, errors = held.double().abs(), given.double() - held.double()
        drift = 10 * _DRIFT[torch.float32] * sizes
        if given.is_floating_point() or not _is_small(held):
            return bool((errors.abs() <= 1 + drift).all())
        lost = -errors * held.sign()  # Truncation moves towards zero.
        is_near = (lost == errors.abs()) & (lost <= (1 + drift) * (sizes >= _LEAST_TRUNCATED))
        return bool(is_near.all()) and not self._is_renumbered(errors)

    def _is_renumbered(self, shifts: Tensor) -> bool:
        """Whether a loaded state shifts all labels equally, which suggests a deliberate edit."""
        is_uniform = shifts.numel() > 1 and len(shifts.unique()) == 1 and bool(shifts.all())
        return is_uniform and not self.is_in_place

    def _lost(self, given: Tensors) -> StateError:
        names = ", ".join(name for name, tensor in given.items() if tensor.numel())
        return StateError(
            f"it is damaged: the integers in {names} are cut short, changed or rounded, as by "
            "averaging. Average only the floating-point tensors of a state, and copy the others. "
            "If you changed them on purpose, leave out its _header and load with strict=False"
        )


def is_rounded(words: Tensor) -> bool:
    """Whether packed words have been through float32. Of random ones, one in 2³⁰ would pass."""
    wide = words[words.abs() >= 1 << 53]
    return len(wide) > 0 and bool((wide % (1 << 30) == 0).all())


def _has_full_precision(tensor: Tensor) -> bool:
    """Whether an int64 in it uses both its top and its bottom bits. A float lacks the bottom ones,
    and a sum that overflows and is divided again lacks the top ones."""
    if tensor.dtype != torch.int64:
        return False
    return bool(((tensor.abs() > 1 << 62) & (tensor % (1 << 10) != 0)).any())


def _is_small(tensor: Tensor) -> bool:
    """Whether float32 holds all of these integers."""
    return bool((tensor.double().abs() < 1 << 24).all())


def _are_few(tensors: Tensors) -> bool:
    """Whether they are one tensor of a few small integers, such as a classifier's labels."""
    some = [tensor for tensor in tensors.values() if tensor.numel()]
    return len(some) == 1 and some[0].numel() <= _MOST_SEARCHED and _is_small(some[0])


def _rounded(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    return tensor.round().to(dtype) if tensor.is_floating_point() else tensor
