"""The hot path of a server on Linux: take in many datagrams with one system call, and answer them with another.

System calls cost more than a cached answer does. The listener's tests run on this path and on the plain one.
"""

import ctypes
import mmap
import socket
import struct
import sys
from collections.abc import Callable
from typing import Any

from rootward.net import pktinfo, scopes
from rootward.net.pktinfo import Ancillary

IS_AVAILABLE = sys.platform == "linux" and struct.calcsize("P") == 8 and sys.byteorder == "little"

Peer = tuple[Any, ...]

_COUNT = 64
_SIZE = 65536 + 256
"""Room for any datagram. It is no power of two, so that the slots do not compete for the same lines of a CPU cache."""
_VECTOR = struct.Struct("PN")
_HEADER = struct.Struct("PIPNPNi4xI4x")
"""struct mmsghdr: the address, the vector and the control data, each with its length; flags; the bytes received."""
_CONTROL = struct.Struct("Nii")
_ADDRESS_SIZE, _CONTROL_SIZE = 32, 64
_ADDRESSES_REMEMBERED = 4096


def _location(buffer: mmap.mmap) -> int:
    return ctypes.addressof(ctypes.c_char.from_buffer(buffer))


class _Interfaces:
    """The interface indexes in a batch's control messages."""

    def __init__(self, controls: memoryview, layout: pktinfo.Layout) -> None:
        self._controls = controls
        self._layout = layout
        first_index = (_CONTROL.size + layout.index_at) // pktinfo.INDEX_SIZE
        self._indexes = controls.cast("I")[first_index :: _CONTROL_SIZE // pktinfo.INDEX_SIZE]
        self._zeros = memoryview(bytes(_COUNT * pktinfo.INDEX_SIZE)).cast("I")
        self._first_address_bytes = controls[_CONTROL.size + layout.address_at :: _CONTROL_SIZE]
        self._first_link_local_byte = layout.link_local_prefixes[0][0]

    def clear(self, count: int) -> None:
        """Do what `pktinfo.for_response` does, in place, and usually for the whole batch in one step."""
        if count <= 0:
            return
        if self._first_link_local_byte not in self._first_address_bytes[:count].tobytes():
            self._indexes[:count] = self._zeros[:count]
            return
        for slot in range(count):
            info = self._controls[slot * _CONTROL_SIZE + _CONTROL.size : (slot + 1) * _CONTROL_SIZE]
            if not self._layout.is_link_local(info.tobytes()):
                self._indexes[slot] = 0


class Batches:
    """`answer` gives a datagram's response. What is not bytes that fit goes to `defer`, with the way back."""

    def __init__(
        self,
        sock: socket.socket,
        answer: Callable[[bytes, str, bool], Any],
        on_error: Callable[[bytes, Exception], bytes],
        defer: Callable[[bytes, Any, Peer, Ancillary], None],
        *,
        has_pktinfo: bool,
    ) -> None:
        self._descriptor, self._family = sock.fileno(), sock.family
        self._answer, self._on_error, self._defer = answer, on_error, defer
        library = ctypes.CDLL(None)
        self._receive, self._send = library.recvmmsg, library.sendmmsg
        self._send.argtypes = ctypes.c_int, ctypes.c_void_p, ctypes.c_uint, ctypes.c_int
        self._receive.argtypes = (*self._send.argtypes, ctypes.c_void_p)
        sizes = _SIZE, _ADDRESS_SIZE, _CONTROL_SIZE, _VECTOR.size, _HEADER.size
        buffers = [mmap.mmap(-1, _COUNT * size, mmap.MAP_PRIVATE) for size in sizes]  # Untouched pages cost nothing.
        self._data, self._peers, self._controls, self._vectors, self._headers = [memoryview(one) for one in buffers]
        for slot in range(_COUNT):
            data, peer, control, vector, _ = (
                _location(one) + slot * size for one, size in zip(buffers, sizes, strict=True)
            )
            _VECTOR.pack_into(self._vectors, slot * _VECTOR.size, data, _SIZE)
            _HEADER.pack_into(
                self._headers, slot * _HEADER.size, peer, _ADDRESS_SIZE, vector, 1, control, _CONTROL_SIZE, 0, 0
            )
        self._first_header = _location(buffers[-1])
        self._fresh = bytes(self._vectors), bytes(self._headers)
        self._received, self._to_send = self._headers.cast("I")[14::16], self._vectors.cast("Q")[1::2]
        start, end = (4, 8) if self._family == socket.AF_INET else (8, 28)  # For IPv6, with the interface.
        self._slots = [
            (slot, slot * _SIZE, slice(slot * _ADDRESS_SIZE + start, slot * _ADDRESS_SIZE + end))
            for slot in range(_COUNT)
        ]
        self._texts: dict[bytes, str] = {}
        self._interfaces = _Interfaces(self._controls, pktinfo.LAYOUTS[sock.family]) if has_pktinfo else None

    def serve(self) -> None:
        """Each response is written over its query, so it goes back with the same addresses."""
        self._vectors[:], self._headers[:] = self._fresh
        count = self._receive(self._descriptor, self._first_header, _COUNT, 0, None)
        if self._interfaces:
            self._interfaces.clear(count)
        data, received, to_send, answer, texts = self._data, self._received, self._to_send, self._answer, self._texts
        peers, unsent = self._peers[: count * _ADDRESS_SIZE].tobytes(), 0
        for slot, start, where in self._slots[: max(count, 0)]:
            query = data[start : start + received[slot]].tobytes()
            address = texts.get(peers[where]) or self._to_text(peers[where])
            try:
                response = answer(query, address, False)
            except Exception as error:  # No packet stops the server.
                response = self._on_error(query, error)
            if type(response) is bytes and 0 < (size := len(response)) <= _SIZE:
                data[start : start + size], to_send[slot] = response, size
            else:
                self._flush(unsent, slot)
                unsent = slot + 1
                self._defer(query, response, *self._way_back(slot, address))
        self._flush(unsent, count)

    def _flush(self, start: int, end: int) -> None:
        """A response that cannot be sent is passed over."""
        while start < end:
            start += max(1, self._send(self._descriptor, self._first_header + start * _HEADER.size, end - start, 0))

    def _to_text(self, packed: bytes) -> str:
        if len(self._texts) >= _ADDRESSES_REMEMBERED:
            self._texts.clear()
        address = socket.inet_ntop(self._family, packed[:16])
        interface = int.from_bytes(packed[16:], "little")
        text = self._texts[packed] = scopes.from_socket((address, 0, 0, interface))
        return text

    def _way_back(self, slot: int, address: str) -> tuple[Peer, Ancillary]:
        raw = self._peers[slot * _ADDRESS_SIZE :]
        scope = (0, int.from_bytes(raw[24:28], "little")) if self._family == socket.AF_INET6 else ()
        ancillary = []
        if _HEADER.unpack_from(self._headers, slot * _HEADER.size)[5]:
            length, level, kind = _CONTROL.unpack_from(control := self._controls[slot * _CONTROL_SIZE :])
            ancillary.append((level, kind, control[_CONTROL.size : length].tobytes()))
        return (scopes.unscoped(address), int.from_bytes(raw[2:4]), *scope), ancillary
