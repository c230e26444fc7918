"""The name servers of a resolv.conf."""

import contextlib
import io
import ipaddress
import re
from pathlib import Path

from rootward.zone import decoding

PATH = Path("/etc/resolv.conf")
_NAME_SERVER = re.compile(r"^[^\S\n]*nameserver[^\S\n]+([^\s#;]+)", re.MULTILINE)


def name_servers() -> list[str]:
    """The addresses in the file. As in the C library, a faulty line is skipped, and a missing file has none."""
    import dns.exception
    import dns.resolver

    resolver = dns.resolver.Resolver(configure=False)
    with contextlib.suppress(dns.exception.DNSException, ValueError):
        resolver.read_resolv_conf(io.StringIO("".join(_valid_lines())))
    return list(dict.fromkeys(map(str, resolver.nameservers)))


def _valid_lines() -> list[str]:
    """The `nameserver` lines that have a valid address. dnspython would give up on the whole file at any other."""
    import dns.inet

    try:
        text = decoding.read_text(PATH)
    except OSError:
        return []
    lines = []
    for word in _NAME_SERVER.findall(text):
        with contextlib.suppress(ValueError):
            address = str(ipaddress.ip_address(word))
            if dns.inet.is_address(address):
                lines.append(f"nameserver {address}\n")
    return lines
