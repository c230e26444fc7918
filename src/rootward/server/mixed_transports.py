"""Warn of a list of servers that is only partly encrypted. Whoever can block TLS then gets clear text."""

from collections.abc import Iterator, Sequence

from rootward.api import assembly
from rootward.findings.model import Finding
from rootward.findings.serving import MIXED_TRANSPORTS
from rootward.net.addresses import is_url
from rootward.server import recursor_config, serve_config


def in_serve(chosen: serve_config.Config) -> Iterator[Finding]:
    for index, zone in enumerate(chosen.zone):
        yield from _check(f"zone[{index}].primaries", zone.primaries)
    if chosen.key_lookup:
        yield from _check("key-lookup.forward", chosen.key_lookup.forward)


def in_recursor(chosen: recursor_config.Config) -> Iterator[Finding]:
    yield from assembly.mixed_lists(chosen.routes(None))
    if chosen.local_root:
        yield from _check("local-root.primaries", chosen.local_root.primaries)


def _check(setting: str, servers: Sequence[str]) -> Iterator[Finding]:
    plain = [server for server in servers if not is_url(server)]
    if 0 < len(plain) < len(servers):
        yield MIXED_TRANSPORTS(setting=setting, plain=", ".join(plain))
