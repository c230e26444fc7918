"""The types of the values that settings take, and how each is read from TOML.

The docstring of each value type is its entry in the settings reference, so it is written for an operator.
"""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import msgspec

from rootward.net.addresses import Prefix, address_of, parse_endpoint, parse_primary, parse_server
from rootward.settings import toml_forms
from rootward.wire import names, times
from rootward.wire.errors import is_not

Port = Annotated[int, msgspec.Meta(ge=1, le=65535)]

_SIZE = re.compile(r"(?P<number>[0-9]{1,15}) ?(?:(?P<prefix>[kmg])(?P<binary>i?)b?|b)?", re.IGNORECASE)
_EXPONENTS = {"": 0, "k": 1, "m": 2, "g": 3}


class Section(msgspec.Struct, forbid_unknown_fields=True, rename="kebab", kw_only=True, frozen=True):
    """A table of settings. The field `cache_size` is the setting `cache-size`, and an unknown setting is an error."""


class Address(str):
    """An IP address with an optional port: `"192.0.2.1"`, `"192.0.2.1:5300"` or `"[2001:db8::1]:5300"`.

    Write a link-local address with its interface, as in `"fe80::1%eth0"`.
    """


class Server(str):
    """A server to send queries to: an address, `tls://HOST[:PORT][#NAME]` or `https://HOST[:PORT][/PATH][#NAME]`.

    The server's certificate must have NAME, or else HOST. Examples: `"192.0.2.53"`, `"tls://192.0.2.53#dns.example"`
    and `"https://dns.example/dns-query"`.
    """


class Primary(str):
    """A server to transfer a zone from: an address, or `tls://ADDRESS[:PORT][#NAME]` for a transfer over TLS (XoT).

    A host name cannot replace the address. Examples: `"192.0.2.1:5300"` and `"tls://192.0.2.1#signer.example"`.
    """


class Listened(str):
    """Where to listen: an address for UDP and TCP, or a `tls://` or `https://` URL whose host is an IP address.

    Examples: `"[::1]:53"`, `"tls://192.0.2.1:853"` and `"https://192.0.2.1/dns-query"`.
    """


class Network(str):
    """An IP network in CIDR notation, or a single address: `"192.0.2.0/24"`, `"2001:db8::/32"` or `"::1"`."""


class Name(str):
    """A domain name, with or without its final dot: `"example.com"`. The root is `"."`."""


class Span(int):
    """A number of seconds, or text with units: `3600`, `"1h30m"`, `"14d"`, `"2w"`, `"1y"` or `"90 days"`.

    `m` means minutes. BIND's ISO 8601 form, such as `"P90D"` or `"PT1H"`, works too.
    """


class Lifetime(int):
    """A duration such as `"90d"`, or `"unlimited"`. As in BIND and Knot, `0` also means unlimited."""


class Size(int):
    """A number of bytes, or text with a unit: `1000000`, `"64MB"` or `"1GiB"`.

    `kB`, `MB` and `GB` are powers of 1,000, and `KiB`, `MiB` and `GiB` are powers of 1,024.
    """


LOOPBACK = [Network("127.0.0.0/8"), Network("::1/128")]

_SYNTAX_CHECKS: dict[type, Callable[[str], object]] = {
    Address: parse_endpoint,
    Server: parse_server,
    Primary: parse_primary,
    Listened: parse_server,
    Name: names.from_text,
}
"""For each type that keeps its text as written, the parser that raises ValueError if the text is malformed."""


def decode(kind: type, value: Any, base: Path) -> object:
    """Convert a TOML value to a Path or to one of this module's types. A relative path starts from `base`.

    Raises TypeError and ValueError, which msgspec reports with the name of the setting.
    """
    if isinstance(value, bool) or not isinstance(value, str | int | Path):
        raise TypeError(f"Expected `str`, got `{type(value).__name__}`")
    text = str(value)
    if kind is Path:
        if not text:
            raise ValueError("it is empty, where a path is needed")
        return base / os.path.expanduser(text)
    if kind is Span:
        return Span(times.parse_span(toml_forms.plain(text)))
    if kind is Lifetime:
        return _parse_lifetime(toml_forms.plain(text))
    if kind is Size:
        return _parse_size(toml_forms.plain(text))
    if kind is Network:
        return Network(Prefix.from_text(text))
    _SYNTAX_CHECKS[kind](text)
    if kind in (Primary, Listened):
        address_of(text)  # This raises for a URL that has a host name in place of an address.
    return kind(text)


def _parse_lifetime(text: str) -> Lifetime:
    if text.lower() == "unlimited":
        return Lifetime(0)
    return Lifetime(times.parse_span(text))


def _parse_size(text: str) -> Size:
    match = _SIZE.fullmatch(text)
    if not match:
        raise is_not(text, 'a size such as "64MB"')
    base = 1024 if match["binary"] else 1000
    prefix = (match["prefix"] or "").lower()
    return Size(int(match["number"]) * base ** _EXPONENTS[prefix])
