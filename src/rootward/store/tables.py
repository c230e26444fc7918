"""Tables within the one LMDB database: a table is the entries whose keys start with its prefix."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from rootward.wire import names
from rootward.zone.nodes import Node, NodeTable, owner_of, pack, unpack

if TYPE_CHECKING:
    from lmdb import Transaction


class Table:
    """Bytes by key, in key order. The keys that its methods take and give are without the table's prefix."""

    def __init__(self, transaction: "Transaction[bytes]", prefix: bytes) -> None:
        self._transaction = transaction
        self._prefix = prefix

    def raw(self, key: bytes) -> bytes | None:
        return self._transaction.get(self._prefix + key)

    def items(self, start: bytes = b"") -> Iterator[tuple[bytes, bytes]]:
        """The keys and values, from `start` or the first key after it."""
        cursor = self._transaction.cursor()
        prefix = self._prefix
        if cursor.set_range(prefix + start):
            for key, value in cursor.iternext():
                if not key.startswith(prefix):
                    return
                yield key[len(prefix) :], value

    def values_backwards(self, start: bytes | None = None) -> Iterator[bytes]:
        """The values in reverse order, from `start` or the last key before it. None starts at the table's end."""
        cursor = self._transaction.cursor()
        prefix = self._prefix
        after = self._end() if start is None else prefix + start + b"\0"
        has_entry = cursor.prev() if cursor.set_range(after) else cursor.last()
        while has_entry and cursor.key().startswith(prefix):
            yield cursor.value()
            has_entry = cursor.prev()

    def last_key(self) -> bytes | None:
        cursor = self._transaction.cursor()
        has_entry = cursor.prev() if cursor.set_range(self._end()) else cursor.last()
        if has_entry and cursor.key().startswith(self._prefix):
            return cursor.key()[len(self._prefix) :]
        return None

    def _end(self) -> bytes:
        """The first key of the database that is past this table."""
        return (int.from_bytes(self._prefix) + 1).to_bytes(len(self._prefix))

    def write(self, key: bytes, value: bytes | None) -> None:
        """Set a key's value. None deletes the entry."""
        if value is None:
            self._transaction.delete(self._prefix + key)
        else:
            self._transaction.put(self._prefix + key, value)

    def clear(self) -> None:
        cursor = self._transaction.cursor()
        while cursor.set_range(self._prefix) and cursor.key().startswith(self._prefix):
            cursor.delete()


class StoredNodes(Table):
    """A zone's nodes, by the canonical sort keys of their names. It implements `EditableNodes`."""

    def __init__(self, transaction: "Transaction[bytes]", prefix: bytes) -> None:
        super().__init__(transaction, prefix)
        self.touched: dict[bytes, bytes | None] = {}
        """The keys that this transaction has put, each with the packed node that it held before."""

    def get(self, key: bytes) -> Node | None:
        packed = self._transaction.get(self._prefix + key)
        return unpack(packed) if packed else None

    def exists(self, key: bytes) -> bool:
        """Whether there is a node at or below the name, so that an empty non-terminal exists too."""
        cursor = self._transaction.cursor()
        full_key = self._prefix + key
        return cursor.set_range(full_key) and cursor.key().startswith(full_key)

    def backwards_from(self, key: bytes) -> Iterator[Node]:
        """Every node in reverse order, starting at or before `key`, and wrapping round at the first node."""
        for packed in self.values_backwards(key):
            yield unpack(packed)
        for packed in self.values_backwards():
            node = unpack(packed)
            if names.sort_key(owner_of(node)) <= key:
                return
            yield node

    def forwards_from(self, key: bytes) -> Iterator[tuple[bytes, Node]]:
        return ((other, unpack(packed)) for other, packed in self.items(key))

    def before(self, key: bytes) -> Node:
        """The node as it was before this transaction. Empty if there was none."""
        packed = self.touched[key] if key in self.touched else self.raw(key)
        return unpack(packed) if packed else {}

    def put(self, key: bytes, node: Node) -> None:
        """Store a node. An empty node deletes the name."""
        self.put_packed(key, pack(node) if node else None)

    def put_packed(self, key: bytes, packed: bytes | None) -> None:
        stored = self.raw(key)
        self.touched.setdefault(key, stored)
        if packed != stored:
            self.write(key, packed)

    def in_memory(self) -> NodeTable:
        entries = dict(self.items())
        return NodeTable(list(entries), list(entries.values()))
