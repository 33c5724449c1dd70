"""A cache for large values that can be made again."""

from __future__ import annotations

import threading
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

Value = TypeVar("Value")


class Recent:
    """A least-recently-used cache that holds one value per owner, while that owner lives. A copy starts empty."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._lock = threading.Lock()
        self._values: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()

    def __reduce__(self) -> tuple[Any, ...]:
        return Recent, (self._size,)

    def __contains__(self, owner: Any) -> bool:
        return owner in self._values

    def get(self, owner: Any, make: Callable[[], Value]) -> Value:
        """Return the owner's value, and make it if it is not held."""
        with self._lock:
            value = self._values.pop(owner, None)
            n_too_many = max(len(self._values) + 1 - self._size, 0)
            for oldest in list(self._values)[:n_too_many]:
                del self._values[oldest]
            if value is not None:
                self._values[owner] = value
                return value
        value = make()
        with self._lock:
            self._values[owner] = value
        return value
