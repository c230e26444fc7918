"""One look-up with everything that `rootward lookup` can ask for: files of anchors, a proof, or a legacy dialect."""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from rootward.client import assembly
from rootward.client.lookup import resolve_once
from rootward.client.proofs import Collector
from rootward.client.resolver import wait_for
from rootward.files import write_atomically
from rootward.legacy import boot
from rootward.legacy.dialects import Dialect
from rootward.legacy.engine import holder_named
from rootward.legacy.zone_anchors import read_modern
from rootward.net.requests import signing_transport
from rootward.resolver.resolution import Resolution
from rootward.resolver.settings import Settings
from rootward.resolver.upstream import Transport
from rootward.transaction.credentials import Credentials
from rootward.wire import rtypes
from rootward.wire.message import Question


class Target(NamedTuple):
    """What is looked up."""

    name: bytes
    rtype: int
    key_role: str | None = None
    """Set if a KEY was asked for by email address or IP address. Only the keys of that role are then wanted."""


class LookupRequest(NamedTuple):
    """A look-up, in any generation of DNSSEC."""

    target: Target
    settings: Settings
    anchor_files: Sequence[Path]
    transport: Transport
    now: int
    dialect: Dialect | None = None
    is_time_fixed: bool = False
    uses_system_resolvers: bool = False
    may_fall_back: bool = True
    """Whether to iterate from the root if the system's resolvers cannot carry DNSSEC."""
    proof_file: Path | None = None
    """Where to save the chain of trust of an answer that is secure or insecure (RFC 9102)."""


def target_of(name: str, rdtype: str, dialect: Dialect | None) -> Target:
    """Read a name and a type as a person writes them. Raises ValueError."""
    rtype = rtypes.for_question(rdtype)
    if dialect and rtype == rtypes.KEY:
        owner, role = holder_named(name)
        return Target(owner, rtype, role)
    return Target(assembly.name_of(name), rtype)


def transport_for(credentials: Credentials, tls_ca: Path | None) -> Transport:
    """How queries are sent: signed and checked by TSIG or SIG(0) if there is a key for that."""
    dialer = assembly.dialer(tls_ca)
    if credentials.key or credentials.server_keys:
        return signing_transport(dialer, credentials, time.time)
    return dialer


def resolve(request: LookupRequest) -> Resolution:
    """Carry out the look-up. Raises Error and OSError for a file that cannot be used."""
    if request.dialect:
        return _resolve_in_dialect(request, request.dialect)
    return _resolve_modern(request)


def _resolve_modern(request: LookupRequest) -> Resolution:
    name, rtype, _ = request.target
    trusted = read_modern(request.anchor_files or None, request.now, "give --dialect too.")
    collector = Collector(request.transport)
    resolution = resolve_once(
        Question(name, rtype),
        request.settings,
        trusted,
        request.now if request.is_time_fixed else None,
        by_system=request.uses_system_resolvers,
        fallback=request.may_fall_back,
        transport=collector if request.proof_file else request.transport,
    )
    if request.proof_file and resolution.verdict.is_usable:
        proof = collector.proof(name, rtype, trusted, request.settings.policy, request.now)
        write_atomically(request.proof_file, [proof])
    return resolution


def _resolve_in_dialect(request: LookupRequest, dialect: Dialect) -> Resolution:
    name, rtype, key_role = request.target
    trusted = boot.read_files(request.anchor_files)
    engine = assembly.legacy_engine(request.settings, trusted, dialect, request.transport, lambda: request.now)
    if key_role:
        return wait_for(engine.keys_of(name, key_role))
    return wait_for(engine.resolve(name, rtype))
