"""One zone's share of the database: the entries whose keys start with its prefix."""

from collections.abc import Iterator
from itertools import takewhile
from typing import TYPE_CHECKING

from rootward.wire import names
from rootward.zone.nodes import Node, NodeTable, owner_of, pack, unpack

if TYPE_CHECKING:
    from lmdb import Transaction


class Table:
    def __init__(self, transaction: "Transaction[bytes]", prefix: bytes) -> None:
        self._transaction, self._prefix = transaction, prefix

    def raw(self, key: bytes) -> bytes | None:
        return self._transaction.get(self._prefix + key)

    def items(self, start: bytes = b"") -> Iterator[tuple[bytes, bytes]]:
        cursor, prefix = self._transaction.cursor(), self._prefix
        if cursor.set_range(prefix + start):
            for key, value in takewhile(lambda entry: entry[0].startswith(prefix), cursor.iternext()):
                yield key[len(prefix) :], value

    def values_backwards(self, start: bytes | None = None) -> Iterator[bytes]:
        """From `start` or just before it. None is the end."""
        cursor, prefix = self._transaction.cursor(), self._prefix
        after = self._end() if start is None else prefix + start + b"\0"
        found = cursor.prev() if cursor.set_range(after) else cursor.last()
        while found and cursor.key().startswith(prefix):
            yield cursor.value()
            found = cursor.prev()

    def last_key(self) -> bytes | None:
        cursor = self._transaction.cursor()
        found = cursor.prev() if cursor.set_range(self._end()) else cursor.last()
        return cursor.key()[len(self._prefix) :] if found and cursor.key().startswith(self._prefix) else None

    def _end(self) -> bytes:
        """The first key of the database that is past this table."""
        return (int.from_bytes(self._prefix) + 1).to_bytes(len(self._prefix))

    def write(self, key: bytes, value: bytes | None) -> None:
        if value is None:
            self._transaction.delete(self._prefix + key)
        else:
            self._transaction.put(self._prefix + key, value)

    def clear(self) -> None:
        cursor = self._transaction.cursor()
        while cursor.set_range(self._prefix) and cursor.key().startswith(self._prefix):
            cursor.delete()


class StoredNodes(Table):
    """It meets `EditableNodes`."""

    def __init__(self, transaction: "Transaction[bytes]", prefix: bytes) -> None:
        super().__init__(transaction, prefix)
        self.touched: dict[bytes, bytes | None] = {}
        """What each key held before it was first put."""

    def get(self, key: bytes) -> Node | None:
        packed = self._transaction.get(self._prefix + key)
        return unpack(packed) if packed else None

    def exists(self, key: bytes) -> bool:
        cursor, whole = self._transaction.cursor(), self._prefix + key
        return cursor.set_range(whole) and cursor.key().startswith(whole)

    def backwards_from(self, key: bytes) -> Iterator[Node]:
        for packed in self.values_backwards(key):
            yield unpack(packed)
        yield from takewhile(lambda node: names.sort_key(owner_of(node)) > key, map(unpack, self.values_backwards()))

    def forwards_from(self, key: bytes) -> Iterator[tuple[bytes, Node]]:
        return ((other, unpack(packed)) for other, packed in self.items(key))

    def before(self, key: bytes) -> Node:
        packed = self.touched[key] if key in self.touched else self.raw(key)
        return unpack(packed) if packed else {}

    def put(self, key: bytes, node: Node) -> None:
        self.put_packed(key, pack(node) if node else None)

    def put_packed(self, key: bytes, packed: bytes | None) -> None:
        held = self.raw(key)
        self.touched.setdefault(key, held)
        if packed != held:
            self.write(key, packed)

    def in_memory(self) -> NodeTable:
        entries = dict(self.items())
        return NodeTable(list(entries), list(entries.values()))
