"""Methods that only a model whose statistics add up has, so that `hasattr` tells the truth."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])


def is_additive(kind: type) -> bool:
    return hasattr(kind, "statistics")


class _IfAdditive:
    def __init__(self, method: Any) -> None:
        self.method = method

    def __get__(self, model: Any, kind: type) -> Any:
        if not is_additive(kind):
            raise AttributeError(f"a {kind.__name__} needs all its rows at once")
        return self.method.__get__(model, kind)


def if_additive(method: F) -> F:
    """The method exists only on models that write `statistics`."""
    return cast(F, _IfAdditive(method))
