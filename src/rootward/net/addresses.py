"""Parse and format addresses, URLs and networks as people write them, and find the system's resolvers."""

import contextlib
import ipaddress
import re
import socket
import sys
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import NamedTuple

from rootward.net import resolv_conf, scopes
from rootward.wire.errors import TextError, is_not

DNS_PORT = 53
_MAX_PORT = 65535
_IPV6_NETWORK_BYTES = 7
_PORTS = {"tls": 853, "https": 443}
_HOST = r"[A-Za-z0-9_-]{1,63}(?:\.[A-Za-z0-9_-]{1,63})*"
_URL = re.compile(
    rf"(?P<scheme>tls|https)://(?:\[(?P<ipv6>[^\]]+)\]|(?P<host>{_HOST})\.?)(?::(?P<port>[0-9]{{1,5}}))?"
    rf'(?P<path>/[!"$-z|~]*)?(?:\{{\?dns\}})?(?:#(?P<name>{_HOST})\.?)?',
    re.IGNORECASE | re.ASCII,
)
_ENDPOINT = re.compile(
    r"(?:\[(?P<bracketed>.+)\]|(?P<plain>[^:#]+)|(?P<ipv6>[^#]+(?=#|$)))(?:[:#](?P<port>[0-9]{1,5}))?"
)


def parse_endpoint(text: str, default_port: int = DNS_PORT) -> tuple[str, int]:
    """Parse ADDRESS, ADDRESS:PORT, [IPV6]:PORT or ADDRESS#PORT into an address and a port. Raises TextError.

    The only host name allowed is localhost, since any other would need the DNS.
    """
    if match := _ENDPOINT.fullmatch(text):
        host = match["bracketed"] or match["plain"] or match["ipv6"]
        port = int(match["port"] or default_port)
        if port == _PORTS["tls"]:
            raise TextError(f'"{text}" would put clear text on port 853 (RFC 7858 §3.1); write tls:// before it')
        if host == "localhost":
            host = "127.0.0.1"
        interface = host.partition("%")[2]
        if port <= _MAX_PORT and ":" not in interface:  # A port would be taken for part of the interface.
            with contextlib.suppress(ValueError):
                return str(ipaddress.ip_address(host)), port
    raise is_not(text, "an address such as 127.0.0.1:5300 or [::1]:5300")


class Url(NamedTuple):
    """The address of a server for DNS over TLS or HTTPS."""

    scheme: str
    host: str
    port: int
    path: str
    name: str
    """The name that the server's certificate must have."""


def is_url(text: str) -> bool:
    return "://" in text


def parse_url(text: str) -> Url:
    """Parse tls://HOST[:PORT][#NAME] or https://HOST[:PORT][/PATH][#NAME]. Raises TextError."""
    match = _URL.fullmatch(text)
    if not match or not _is_usable_url(match):
        raise is_not(text, "a URL such as tls://192.0.2.1:853#dns.example or https://dns.example/dns-query")
    scheme = match["scheme"].lower()
    host = _ipv6_in_url(match["ipv6"]) if match["ipv6"] else match["host"].lower()
    port = int(match["port"] or _PORTS[scheme])
    if port == DNS_PORT:
        raise TextError(f'"{text}" has port 53, which is for clear text only (RFC 7858 §3.1)')
    if match["name"] and match["name"].isdigit():
        raise TextError(f'in "{text}", what follows # is the name in the certificate; a port follows a colon')
    path = ""
    if scheme == "https":
        path = match["path"] or "/dns-query"
    return Url(scheme, host, port, path, match["name"] or scopes.unscoped(host))


def _is_usable_url(match: re.Match[str]) -> bool:
    if int(match["port"] or 0) > _MAX_PORT:
        return False
    return match["scheme"].lower() == "https" or match["path"] in (None, "/")


def _ipv6_in_url(text: str) -> str:
    """Parse the address between a URL's brackets. The % before an interface may be written as %25 (RFC 6874 §2)."""
    address = re.sub(r"%25(?=.)", "%", text, count=1)
    return parse_endpoint(f"[{address}]")[0]


def parse_server(text: str, default_port: int = DNS_PORT) -> tuple[str, int]:
    """Parse an address or a URL into an address and a port. Raises TextError.

    An encrypted server's URL stands where its address would, so nothing can send clear text to that server.
    """
    if is_url(text):
        return text, parse_url(text).port
    return parse_endpoint(text, default_port)


def parse_primary(text: str) -> tuple[str, int]:
    """Parse the address or tls:// URL of a server to transfer a zone from. Raises TextError."""
    if is_url(text) and parse_url(text).scheme != "tls":
        raise TextError(f'a zone cannot be transferred over HTTPS, as "{text}" asks; write tls://')
    return parse_server(text)


def primaries_in_order(texts: Iterable[str]) -> list[tuple[str, int]]:
    """Parse primaries, and sort them as they are to be tried: encrypted first, and otherwise as they are listed."""
    return [parse_primary(text) for text in sorted(texts, key=lambda text: not is_url(text))]


def address_of(server: str) -> str:
    """The bare IP address in an address or a URL. Raises TextError for a URL that has a host name instead."""
    if is_url(server):
        server = format_endpoint(parse_url(server).host, 0)
    address, _ = parse_endpoint(server)
    return address


def check_interface(server: str) -> None:
    """Raises TextError if an address, a URL or a network names an interface that this machine lacks."""
    if is_url(server):
        address = parse_url(server).host
    elif "/" in server:
        address = server.partition("/")[0]
    else:
        address = parse_endpoint(server)[0]
    try:
        scopes.interface_index(address)
    except OSError as error:
        raise TextError(f'in "{server}", {error.strerror}') from None


def format_endpoint(address: str, port: int) -> str:
    if is_url(address):
        return address
    return f"[{address}]:{port}" if ":" in address else f"{address}:{port}"


def format_socket(sock: socket.socket) -> str:
    """The address and port to which a socket is bound."""
    bound = sock.getsockname()
    return format_endpoint(scopes.from_socket(bound), bound[1])


class Prefix(NamedTuple):
    """An entry of an access list."""

    network: ipaddress.IPv4Network | ipaddress.IPv6Network
    scope: str
    """Such as "%eth0", for a link-local network on that interface alone. If it is empty, any interface will do."""

    @staticmethod
    def from_text(text: str) -> "Prefix":
        """ADDRESS[%INTERFACE][/LENGTH], as in RFC 4007 §11.7. Raises ValueError."""
        ipaddress.ip_network(text, strict=False)  # It checks the whole text, but may drop the interface.
        address, slash, length = text.partition("/")
        address, percent, interface = address.partition("%")
        network = ipaddress.ip_network(address + slash + length, strict=False)
        if ipaddress.ip_address(address).is_link_local:
            return Prefix(network, percent + interface)
        return Prefix(network, "")

    def __str__(self) -> str:
        return f"{self.network.network_address}{self.scope}/{self.network.prefixlen}"

    def holds(self, address: str) -> bool:
        if ipaddress.ip_address(scopes.unscoped(address)) not in self.network:
            return False
        return not self.scope or scopes.is_on_same_interface(self.scope, address)


def matcher(networks: Iterable[str]) -> Callable[[str], bool]:
    """Make a function that tells whether an address lies in any of the networks."""
    prefixes = [Prefix.from_text(text) for text in networks]

    @lru_cache(maxsize=4096)
    def matches(address: str) -> bool:
        return bool(address) and any(prefix.holds(address) for prefix in prefixes)

    return matches


@lru_cache(maxsize=4096)
def network_of(address: str) -> object:
    """A key for an address's /24 or /56 network, by which rate limits and quotas are counted."""
    if ":" in address:
        return socket.inet_pton(socket.AF_INET6, scopes.unscoped(address))[:_IPV6_NETWORK_BYTES]
    return address.rpartition(".")[0]


def system_resolvers() -> list[tuple[str, int]]:
    """The resolvers in resolv.conf or the Windows registry. The list is empty if there are none."""
    if sys.platform != "win32":
        return [(address, DNS_PORT) for address in resolv_conf.name_servers()]
    import dns.exception
    import dns.resolver

    try:
        return [(str(server), DNS_PORT) for server in dns.resolver.Resolver().nameservers]
    except (dns.exception.DNSException, ValueError):
        return []
