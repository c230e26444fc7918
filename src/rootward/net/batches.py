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
"""The datagrams in a batch. Each has a slot in every buffer."""
_SIZE = 65536 + 256
"""Room for any datagram. It is no power of two, so that the slots do not compete for the same lines of a CPU cache."""
_VECTOR = struct.Struct("PN")
"""struct iovec: where the data is, and its length."""
_HEADER = struct.Struct("PIPNPNi4xI4x")
"""struct mmsghdr: the address, the vector and the control data, each with its length; flags; the bytes received."""
_CONTROL_LENGTH_FIELD = 5
_CONTROL = struct.Struct("Nii")
"""struct cmsghdr: the length, level and type of a control message."""
_ADDRESS_SIZE = 32
_CONTROL_SIZE = 64
# Where the fields are in a struct sockaddr_in or sockaddr_in6.
_PORT = slice(2, 4)
_IPV4_ADDRESS = slice(4, 8)
_IPV6_ADDRESS_AND_INTERFACE = slice(8, 28)
_IPV6_INTERFACE = slice(24, 28)
_ADDRESSES_REMEMBERED = 4096


def _allocate(slot_size: int) -> memoryview:
    """A buffer with a slot for each datagram. Pages that are never touched cost nothing."""
    return memoryview(mmap.mmap(-1, _COUNT * slot_size, mmap.MAP_PRIVATE))


def _location(buffer: memoryview) -> int:
    """The memory address of a buffer, for a C structure."""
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
    """Answers a UDP socket's queries with recvmmsg and sendmmsg.

    `answer` gives a datagram's response. A response that is empty, too large or not yet ready goes to `defer` instead,
    with the addresses that are needed to send it later.
    """

    def __init__(
        self,
        sock: socket.socket,
        answer: Callable[[bytes, str, bool], Any],
        on_error: Callable[[bytes, Exception], bytes],
        defer: Callable[[bytes, Any, Peer, Ancillary], None],
        *,
        has_pktinfo: bool,
    ) -> None:
        self._descriptor = sock.fileno()
        self._family = sock.family
        self._answer = answer
        self._on_error = on_error
        self._defer = defer
        library = ctypes.CDLL(None)
        self._receive = library.recvmmsg
        self._send = library.sendmmsg
        self._send.argtypes = ctypes.c_int, ctypes.c_void_p, ctypes.c_uint, ctypes.c_int
        self._receive.argtypes = (*self._send.argtypes, ctypes.c_void_p)
        self._data = _allocate(_SIZE)
        self._peers = _allocate(_ADDRESS_SIZE)
        self._controls = _allocate(_CONTROL_SIZE)
        self._vectors = _allocate(_VECTOR.size)
        self._headers = _allocate(_HEADER.size)
        self._first_header = _location(self._headers)
        self._point_headers_at_slots()
        # Each batch changes the lengths in these two buffers, so they are restored from copies.
        self._fresh_vectors = bytes(self._vectors)
        self._fresh_headers = bytes(self._headers)
        self._received_lengths = self._headers.cast("I")[14::16]  # The msg_len of each header.
        self._lengths_to_send = self._vectors.cast("Q")[1::2]  # The iov_len of each vector.

        field = _IPV4_ADDRESS if self._family == socket.AF_INET else _IPV6_ADDRESS_AND_INTERFACE
        self._slots: list[tuple[int, int, slice]] = []
        """Each slot's number, where its data starts, and where its sender's address is. `serve` computes none."""
        for slot in range(_COUNT):
            peer_start = slot * _ADDRESS_SIZE
            self._slots.append((slot, slot * _SIZE, slice(peer_start + field.start, peer_start + field.stop)))
        self._texts: dict[bytes, str] = {}
        """The addresses of recent senders as text, by their packed form."""
        self._interfaces = None
        if has_pktinfo:
            self._interfaces = _Interfaces(self._controls, pktinfo.LAYOUTS[sock.family])

    def _point_headers_at_slots(self) -> None:
        for slot in range(_COUNT):
            data = _location(self._data) + slot * _SIZE
            peer = _location(self._peers) + slot * _ADDRESS_SIZE
            control = _location(self._controls) + slot * _CONTROL_SIZE
            vector = _location(self._vectors) + slot * _VECTOR.size
            _VECTOR.pack_into(self._vectors, slot * _VECTOR.size, data, _SIZE)
            _HEADER.pack_into(
                self._headers, slot * _HEADER.size, peer, _ADDRESS_SIZE, vector, 1, control, _CONTROL_SIZE, 0, 0
            )

    def serve(self) -> None:
        """Answer one batch. Each response is written over its query, so it goes back with the same addresses."""
        self._vectors[:] = self._fresh_vectors
        self._headers[:] = self._fresh_headers
        count = self._receive(self._descriptor, self._first_header, _COUNT, 0, None)
        if self._interfaces:
            self._interfaces.clear(count)
        # Local names save five attribute look-ups for each query.
        data = self._data
        received_lengths = self._received_lengths
        lengths_to_send = self._lengths_to_send
        answer = self._answer
        texts = self._texts
        peers = self._peers[: count * _ADDRESS_SIZE].tobytes()
        first_unsent = 0
        for slot, start, address_at in self._slots[: max(count, 0)]:
            query = data[start : start + received_lengths[slot]].tobytes()
            address = texts.get(peers[address_at]) or self._to_text(peers[address_at])
            try:
                response = answer(query, address, False)
            except Exception as error:  # No packet stops the server.
                response = self._on_error(query, error)
            if type(response) is bytes:
                size = len(response)
                if 0 < size <= _SIZE:
                    data[start : start + size] = response
                    lengths_to_send[slot] = size
                    continue
            self._flush(first_unsent, slot)
            first_unsent = slot + 1
            self._defer(query, response, self._peer_in(slot, address), self._ancillary_in(slot))
        self._flush(first_unsent, count)

    def _flush(self, start: int, end: int) -> None:
        """Send the responses in a range of slots. A response that cannot be sent is skipped."""
        while start < end:
            sent = self._send(self._descriptor, self._first_header + start * _HEADER.size, end - start, 0)
            start += max(1, sent)

    def _to_text(self, packed: bytes) -> str:
        if len(self._texts) >= _ADDRESSES_REMEMBERED:
            self._texts.clear()
        address = socket.inet_ntop(self._family, packed[:16])
        interface = int.from_bytes(packed[16:], "little")
        text = self._texts[packed] = scopes.from_socket((address, 0, 0, interface))
        return text

    def _peer_in(self, slot: int, address: str) -> Peer:
        """The sender of a slot's query, as `socket.sendmsg` takes it."""
        raw = self._peers[slot * _ADDRESS_SIZE :]
        port = int.from_bytes(raw[_PORT])
        if self._family == socket.AF_INET6:
            return scopes.unscoped(address), port, 0, int.from_bytes(raw[_IPV6_INTERFACE], "little")
        return address, port

    def _ancillary_in(self, slot: int) -> Ancillary:
        """The control message of a slot, as `socket.sendmsg` takes it."""
        header = _HEADER.unpack_from(self._headers, slot * _HEADER.size)
        if not header[_CONTROL_LENGTH_FIELD]:
            return []
        control = self._controls[slot * _CONTROL_SIZE :]
        length, level, kind = _CONTROL.unpack_from(control)
        return [(level, kind, control[_CONTROL.size : length].tobytes())]
