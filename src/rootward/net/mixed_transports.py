"""Warn of a list of servers that is only partly encrypted. Whoever can block TLS then gets clear text."""

from collections.abc import Iterator, Sequence

from rootward.findings.model import Finding
from rootward.findings.serving import MIXED_TRANSPORTS
from rootward.net.addresses import is_url


def check(setting: str, servers: Sequence[str]) -> Iterator[Finding]:
    """Give a warning if some of the setting's servers are encrypted and some are not."""
    plain = [server for server in servers if not is_url(server)]
    if 0 < len(plain) < len(servers):
        yield MIXED_TRANSPORTS(setting=setting, plain=", ".join(plain))
