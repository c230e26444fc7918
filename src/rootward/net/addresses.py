"""Addresses as people write them, and those of the system's resolvers."""

import ipaddress
import re
import socket
from collections.abc import Callable, Iterable
from functools import lru_cache

from rootward.wire.errors import is_not

DNS_PORT = 53
_ENDPOINT = re.compile(
    r"(?:\[(?P<bracketed>.+)\]|(?P<plain>[^:#]+)|(?P<ipv6>[^#]+(?=#|$)))(?:[:#](?P<port>[0-9]{1,5}))?"
)


def parse_endpoint(text: str, default_port: int = DNS_PORT) -> tuple[str, int]:
    """ADDRESS, ADDRESS:PORT, [IPV6]:PORT or ADDRESS#PORT. A host name would need the DNS, so only localhost is one."""
    if match := _ENDPOINT.fullmatch(text):
        host, port = match["bracketed"] or match["plain"] or match["ipv6"], int(match["port"] or default_port)
        try:
            if port < 65536:
                return str(ipaddress.ip_address("127.0.0.1" if host == "localhost" else host)), port
        except ValueError:
            pass
    raise is_not(text, "an address such as 127.0.0.1:5300 or [::1]:5300")


def format_endpoint(address: str, port: int) -> str:
    return f"[{address}]:{port}" if ":" in address else f"{address}:{port}"


def matcher(networks: Iterable[str]) -> Callable[[str], bool]:
    """Tells whether an address lies in any of the networks."""
    listed = [ipaddress.ip_network(text, strict=False) for text in networks]

    @lru_cache(maxsize=4096)
    def matches(address: str) -> bool:
        return bool(address) and any(ipaddress.ip_address(address) in network for network in listed)

    return matches


@lru_cache(maxsize=4096)
def network_of(address: str) -> object:
    """Its /24 or its /56, which is what limits are counted by."""
    if ":" in address:
        return socket.inet_pton(socket.AF_INET6, address.partition("%")[0])[:7]
    return address.rpartition(".")[0]


def system_resolvers() -> list[tuple[str, int]]:
    """From resolv.conf or the Windows registry. It is empty if there are none."""
    import dns.exception
    import dns.resolver

    try:
        return [(str(server), DNS_PORT) for server in dns.resolver.Resolver().nameservers]
    except (dns.exception.DNSException, ValueError):
        return []
