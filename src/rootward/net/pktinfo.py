"""Answer from the address that was asked (RFC 2181 §4.1), and by whichever interface the routes choose.

A socket on a wildcard address gets a pktinfo control message with each datagram. It names the local address and the
interface by which the datagram came. Sent back unchanged, it would force the response out of that interface (ip(7)),
and a host with asymmetric routes would lose it. So the interface is cleared, except for a link-local address, which
means nothing without it.
"""

import socket
import sys
from typing import NamedTuple

Ancillary = list[tuple[int, int, bytes]]

INDEX_SIZE = 4
_IP_PKTINFO = getattr(socket, "IP_PKTINFO", 8 if sys.platform == "linux" else 0)  # Python names it from 3.12.


class Layout(NamedTuple):
    """The offsets in a struct in_pktinfo or in6_pktinfo, and how a link-local address of its family starts."""

    index_at: int
    address_at: int
    link_local_prefixes: tuple[bytes, ...]

    def is_link_local(self, info: bytes) -> bool:
        return info.startswith(self.link_local_prefixes, self.address_at)


LAYOUTS = {
    socket.AF_INET: Layout(0, 4, (bytes([169, 254]),)),
    socket.AF_INET6: Layout(16, 0, tuple(bytes([0xFE, second]) for second in range(0x80, 0xC0))),
}


def enable(sock: socket.socket) -> bool:
    """Ask for the control message, if the socket is on a wildcard address. Returns whether it will come."""
    address = sock.getsockname()[0]
    if address == "::":
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
        return True
    if address == "0.0.0.0" and _IP_PKTINFO:
        sock.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO, 1)
        return True
    return False


def for_response(family: socket.AddressFamily, received: Ancillary) -> Ancillary:
    """The control messages to send, given those that came with the query."""
    return [(level, kind, _without_interface(LAYOUTS[family], info)) for level, kind, info in received]


def _without_interface(layout: Layout, info: bytes) -> bytes:
    if layout.is_link_local(info):
        return info
    return info[: layout.index_at] + bytes(INDEX_SIZE) + info[layout.index_at + INDEX_SIZE :]
