"""Find the settings of `recursor` that have no effect."""

import ipaddress
import logging
from collections.abc import Callable, Iterator
from itertools import chain

from rootward.client import assembly
from rootward.daemon.ignored_settings import Reason, Source, awaiting_restart, in_either_daemon, log
from rootward.findings.errors import Error
from rootward.findings.model import Finding
from rootward.net import addresses, mixed_transports
from rootward.recursor.settings import Config, Parts
from rootward.resolver.cache.delegations import Routes
from rootward.wire import names

_log = logging.getLogger(__name__)


def ignored_settings(parts: Parts, source: Source) -> list[Finding]:
    """A warning for each setting, flag and trust anchor that has no effect, and for each mixed list of servers."""
    config = parts.config
    ignored = chain(
        _ignored_tls(config),
        _ignored_iteration(config, parts.engine.settings.routes),
        _ignored_trust(config),
        _ignored_in_dialect(config),
    )
    warnings = [source.warning(setting, reason) for setting, reason in ignored]
    return [*warnings, *parts.engine.anchor_warnings, *_mixed_lists(config)]


def log_changes(running: Config, reread: Callable[[], Config]) -> None:
    """Log which settings have changed since the start. On SIGHUP, the recursor reads only its certificate again."""
    try:
        log(awaiting_restart(running, reread(), Config.__struct_fields__))
    except (Error, OSError, ValueError) as error:
        _log.error("the configuration stays as it was: %s", error)


def _ignored_tls(config: Config) -> Iterator[tuple[str, Reason]]:
    primaries = config.root_primaries
    yield from in_either_daemon(config, transfers_over_tls=any(map(addresses.is_url, primaries)))
    upstream = chain[str](primaries, *config.forward.values(), *config.stub.values())
    shares_over_tls = config.shared_cache and config.shared_cache.uses_tls
    if config.tls_ca and not shares_over_tls and not any(map(addresses.is_url, upstream)):
        cause = "no server or shared cache is asked over TLS or HTTPS, and clients are not asked for a certificate"
        yield "tls-ca", Reason(cause, "write the server as tls://ADDRESS#NAME, or remove it.")


def _ignored_iteration(config: Config, routes: Routes) -> Iterator[tuple[str, Reason]]:
    forwards_all = names.ROOT in routes.forward and not routes.stub
    if forwards_all:
        forwarded = Reason("every name is forwarded", "remove it, or stop forwarding the root.")
        if config.root_hints:
            yield "root-hints", forwarded
        if config.address_family != "any":
            yield "address-family", forwarded._replace(fix="list only forwarders of that family.")
        if not config.qname_minimisation:
            yield "qname-minimisation", forwarded
        if config.upstream_port != addresses.DNS_PORT:
            yield "upstream-port", forwarded._replace(fix="write a forwarder's port after its address.")
        return
    is_root_routed = names.ROOT in routes.forward or names.ROOT in routes.stub
    # Hints on loopback still act: they let a stub zone's glue lead to loopback.
    is_on_loopback = any(ipaddress.ip_address(server.address).is_loopback for server in routes.hints)
    if config.root_hints and is_root_routed and not is_on_loopback:
        yield "root-hints", Reason("the root has servers of its own in forward or stub", "remove one of the two.")


def _ignored_in_dialect(config: Config) -> Iterator[tuple[str, Reason]]:
    if not config.dialect:
        return
    if config.algorithm_policy == "sha1":
        yield "algorithm-policy", Reason("a dialect takes every algorithm of its time", "remove it.")
    if config.state and config.follow_anchors:
        yield "state", Reason("a dialect's anchors are not followed, so nothing is stored", "remove it.")


def _ignored_trust(config: Config) -> Iterator[tuple[str, Reason]]:
    stores_root = config.local_root and not config.local_root.file
    if config.state and not config.follow_anchors and not stores_root:
        yield "state", Reason("with follow-anchors = false, nothing is stored", "remove one of the two.")
    insecure = {names.from_text(name).lower() for name in config.insecure}
    for name in config.insecure_until:
        if names.from_text(name).lower() in insecure:
            reason = Reason("insecure lists the same zone, with no end", "remove the zone from one of the two.")
            yield f'insecure-until."{name}"', reason


def _mixed_lists(config: Config) -> Iterator[Finding]:
    yield from assembly.mixed_lists(config.routes(None))
    if config.local_root:
        yield from mixed_transports.check("local-root.primaries", config.local_root.primaries)
