"""Scoped IPv6 addresses, such as fe80::1%eth0 (RFC 4007 §11).

As text, the interface follows the address. A socket takes and gives it as a number, in the fourth item of its tuple.
"""

import errno
import socket
from typing import Any

SocketAddress = tuple[Any, ...]


def unscoped(address: str) -> str:
    return address.partition("%")[0]


def interface_index(address: str) -> int:
    """The index of the interface that an address names, or 0 if it names none. Raises OSError."""
    interface = address.partition("%")[2]
    if not interface:
        return 0
    try:
        if interface.isdecimal():
            socket.if_indextoname(int(interface))
            return int(interface)
        return socket.if_nametoindex(interface)
    except (OSError, OverflowError, ValueError):
        raise OSError(errno.ENODEV, f'there is no network interface "{interface}"') from None


def is_on_same_interface(address: str, other: str) -> bool:
    """Whether two addresses name the same interface, whether by its name or by its index."""
    try:
        return interface_index(address) == interface_index(other)
    except OSError:
        return False


def to_socket(address: str, port: int) -> SocketAddress:
    """An address and port as `bind` and `connect` take them. Raises OSError."""
    if "%" in address:
        return unscoped(address), port, 0, interface_index(address)
    if address.startswith("fe80:"):
        raise OSError(errno.EINVAL, f"a link-local address needs its interface, as in {address}%eth0")
    return address, port


def from_socket(socket_address: SocketAddress) -> str:
    """The address as text, with its interface if it has one."""
    address: str = socket_address[0]
    index = socket_address[3] if len(socket_address) > 3 else 0
    if not index:
        return address
    try:
        return f"{unscoped(address)}%{socket.if_indextoname(index)}"
    except OSError:  # The interface has just been removed.
        return f"{unscoped(address)}%{index}"
