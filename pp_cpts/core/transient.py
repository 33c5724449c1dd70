"""Holding a large object for as long as the process lives, without dragging it into pickles."""

from __future__ import annotations

from typing import Any, Generic, TypeVar

Held = TypeVar("Held")


class Transient(Generic[Held]):
    """A reference that copies share, and that is empty after a trip through pickle."""

    def __init__(self, value: Held | None = None) -> None:
        self.value = value

    def __reduce__(self) -> tuple[Any, ...]:
        return Transient, ()

    def __deepcopy__(self, memo: dict[int, Any]) -> Transient[Held]:
        return self
