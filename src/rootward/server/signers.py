"""Find the public keys of a request's signer: in the files, in the zones that are served, or in the DNS."""

from rootward import config
from rootward.api import assembly
from rootward.authority.search import Kind, apex_node, records, search
from rootward.dnssec import anchors
from rootward.findings import transactions as faults
from rootward.keys.key import Key
from rootward.keys.policy import POLICIES
from rootward.net.encrypted import Dialer
from rootward.net.tls import Tls
from rootward.resolver import hints
from rootward.resolver.engine import Engine
from rootward.resolver.settings import Settings
from rootward.server.served import Served
from rootward.transaction.seal import NotAuthentic
from rootward.validator.chain import Clock
from rootward.validator.verdict import Security
from rootward.wire import names, rtypes
from rootward.wire.records import Dnskey
from rootward.wire.rrset import RRset

_CACHE_SIZE = 2_000_000


def engine_for(chosen: config.Resolving, policy: str, trust: Tls, clock: Clock) -> Engine:
    roots, now = hints.from_file(chosen.root_hints) if chosen.root_hints else None, int(clock())
    trusted = anchors.read_texts(None, now) if chosen.anchors is None else anchors.read_files(chosen.anchors, now)
    routes = assembly.routes(roots, chosen.forward, port=chosen.upstream_port)
    settings = Settings(routes, policy=POLICIES[policy], cache_size=_CACHE_SIZE)
    return assembly.engine(settings, trusted, transport=Dialer(trust), clock=clock)


def _keys_in(rrset: RRset | None, name: bytes) -> list[Key]:
    return [Key(name, Dnskey.from_wire(data), None) for data in rrset.rdatas] if rrset else []


def served_keys(served: Served, name: bytes) -> list[Key] | None:
    """None if the name is not this server's to speak for. A wildcard's KEY is no one's."""
    zone = next(filter(None, map(served.find, names.ancestry(name))), None)
    match = search(zone, apex_node(zone), name, rtypes.KEY) if zone else None
    if match is None or match.kind is Kind.DELEGATION:
        return None
    return _keys_in(records(match.node, rtypes.KEY), name) if match.kind is Kind.EXACT else []


async def looked_up_keys(engine: Engine, name: bytes) -> list[Key]:
    """Only a secure answer at the name itself counts. Raises NotAuthentic."""
    resolution = await engine.resolve(name, rtypes.KEY)
    if (security := resolution.verdict.security) is not Security.SECURE:
        raise NotAuthentic(
            faults.KEY_UNKNOWN(signer=names.to_text(name), detail=f"has a KEY look-up that is {security}")
        )
    exact = [rrset for rrset in resolution.answer if (rrset.owner, rrset.rtype) == (name, rtypes.KEY)]
    return _keys_in(exact[0], name) if exact and not resolution.authority else []
