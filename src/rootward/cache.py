"""A map that is bounded in bytes, and forgets what was used least recently. Threads may share one."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

Key = TypeVar("Key", bound=Hashable)
Value = TypeVar("Value")

_OVERHEAD = 300
"""The bytes that an entry takes beyond its value: its key, its slot, and its place in the LRU list."""


class Cache(Generic[Key, Value]):
    """An LRU cache of at most `capacity` bytes. `on_evict` is told each key that is dropped to make room."""

    def __init__(self, capacity: int, on_evict: Callable[[Key], None] | None = None) -> None:
        self.size = 0
        self._capacity = capacity
        self._on_evict = on_evict
        self._entries: OrderedDict[Key, tuple[Value, int]] = OrderedDict()
        self._lock = threading.Lock()
        self.peek = self._entries.get
        """Gives a key's value and size without locking, for a hot path. It does not count as a use."""

    def get(self, key: Key) -> Value | None:
        if key not in self._entries:
            return None
        with self._lock:
            entry = self._entries.get(key)
            if entry is None:  # Another thread has just removed it.
                return None
            self._entries.move_to_end(key)
        return entry[0]

    def put(self, key: Key, value: Value, size: int) -> None:
        """Store a value, and evict what no longer fits. `size` is the caller's estimate of the value's memory."""
        with self._lock:
            _, replaced_size = self._entries.pop(key, (None, 0))
            self.size += size + _OVERHEAD - replaced_size
            self._entries[key] = value, size + _OVERHEAD
            while self.size > self._capacity:
                oldest, (_, freed) = self._entries.popitem(last=False)
                self.size -= freed
                if self._on_evict:
                    self._on_evict(oldest)

    def pop(self, key: Key) -> Value | None:
        with self._lock:
            value, freed = self._entries.pop(key, (None, 0))
            self.size -= freed
        return value

    def clear(self) -> None:
        with self._lock:
            self._entries.clear()
            self.size = 0
