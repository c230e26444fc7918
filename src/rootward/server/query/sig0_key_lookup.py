"""Find the public keys of a request's signer: in the files, in the zones that are served, or in the DNS."""

from collections.abc import Sequence
from typing import NamedTuple

from rootward.authoritative.search import Kind, apex_node, records, search
from rootward.client import assembly
from rootward.dnssec.signatures import label_count
from rootward.findings import transactions as faults
from rootward.keys.key import Key
from rootward.keys.policy import POLICIES
from rootward.legacy import boot
from rootward.legacy.answers import LegacyZone
from rootward.legacy.dialects import Dialect
from rootward.legacy.engine import Engine as LegacyEngine
from rootward.legacy.transactions import form_of
from rootward.legacy.zone_anchors import read_modern
from rootward.net.encrypted import Dialer
from rootward.net.tls import Tls
from rootward.resolver import hints
from rootward.resolver.engine import Engine
from rootward.resolver.settings import Settings
from rootward.server.query.snapshot import ZoneSnapshot
from rootward.settings import reader
from rootward.transaction.seal import NotAuthentic
from rootward.transaction.sig0 import USUAL, Form
from rootward.validator.chain import Clock
from rootward.validator.verdict import Security
from rootward.wire import names, rtypes
from rootward.wire.records import Dnskey, Rrsig
from rootward.wire.rrset import RRset

_CACHE_SIZE = 2_000_000


class PublicKeys(NamedTuple):
    """The KEY records at a signer's name."""

    keys: Sequence[Key] = ()
    form: Form = USUAL
    """That of the generation in which they were published, which says what their flags and protocol mean."""


def engine_for(config: reader.Resolving, policy: str, trust: Tls, clock: Clock) -> Engine | LegacyEngine:
    roots = hints.from_file(config.root_hints) if config.root_hints else None
    routes = assembly.routes(roots, config.forward, port=config.upstream_port)
    settings = Settings(routes, policy=POLICIES[policy], cache_size=_CACHE_SIZE)
    if config.dialect:
        old = boot.read_files(config.anchors or ())
        return assembly.legacy_engine(settings, old, Dialect(config.dialect), Dialer(trust), clock)
    trusted = read_modern(config.anchors, int(clock()), "set `dialect` in [key-lookup].")
    return assembly.engine(settings, trusted, transport=Dialer(trust), clock=clock)


def _keys_in(rrset: RRset | None, name: bytes, dialect: Dialect | None) -> PublicKeys:
    rdatas = rrset.rdatas if rrset else ()
    return PublicKeys([Key(name, Dnskey.from_wire(data), None) for data in rdatas], form_of(dialect))


def served_keys(served: ZoneSnapshot, name: bytes) -> PublicKeys | None:
    """None if the name is not this server's to speak for. A wildcard's KEY is no one's."""
    zone = next(filter(None, map(served.find, names.ancestry(name))), None)
    match = search(zone, apex_node(zone), name, rtypes.KEY) if zone else None
    if match is None or match.kind is Kind.DELEGATION:
        return None
    if match.kind is not Kind.EXACT:
        return PublicKeys()
    dialect = zone.dialect if isinstance(zone, LegacyZone) else None
    return _keys_in(records(match.node, rtypes.KEY), name, dialect)


async def looked_up_keys(engine: Engine | LegacyEngine, name: bytes) -> PublicKeys:
    """Only a secure answer at the name itself counts. Raises NotAuthentic."""
    resolution = await engine.resolve(name, rtypes.KEY)
    if (security := resolution.verdict.security) is not Security.SECURE:
        raise NotAuthentic(
            faults.KEY_UNKNOWN(signer=names.to_text(name), detail=f"has a KEY look-up that is {security}")
        )
    exact = [rrset for rrset in resolution.answer if (rrset.owner, rrset.rtype) == (name, rtypes.KEY)]
    if not exact or resolution.authority:
        return PublicKeys()
    if isinstance(engine, Engine):
        return _keys_in(exact[0], name, None)
    return PublicKeys() if _is_expanded(exact[0]) else _keys_in(exact[0], name, engine.dialect)


def _is_expanded(rrset: RRset) -> bool:
    """In RFC 2065 a wildcard's answer comes with no proof, so only the labels of its SIGs show it."""
    return any(Rrsig.from_wire(data).labels < label_count(rrset.owner) for data in rrset.signatures)
