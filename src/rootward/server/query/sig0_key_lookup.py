"""Find the public keys of a SIG(0) request's signer, in the zones that are served or in the DNS."""

from collections.abc import Sequence
from typing import NamedTuple

from rootward.authoritative.search import Kind, apex_node, records, search
from rootward.dnssec.signatures import label_count
from rootward.findings import transactions as faults
from rootward.keys.key import Key
from rootward.legacy.dialects import Dialect
from rootward.legacy.engine import Engine as LegacyEngine
from rootward.legacy.transactions import form_of
from rootward.resolver.engine import Engine
from rootward.server.query.snapshot import ZoneSnapshot
from rootward.transaction.interfaces import NotAuthentic
from rootward.transaction.sig0 import RFC2931_FORM, Form
from rootward.validator.verdict import Security
from rootward.wire import names, rtypes
from rootward.wire.records import Dnskey, Rrsig
from rootward.wire.rrset import RRset


class PublicKeys(NamedTuple):
    """The KEY records at a signer's name."""

    keys: Sequence[Key] = ()
    form: Form = RFC2931_FORM
    """The form of the generation in which the keys were published, which says what their flags and protocol mean."""


def served_keys(snapshot: ZoneSnapshot, name: bytes) -> PublicKeys | None:
    """The keys at a name in this server's own zones. None if the server is not authoritative for the name.

    A wildcard's KEY belongs to no signer.
    """
    zone = snapshot.closest_zone(name)
    if zone is None:
        return None
    match = search(zone.view, apex_node(zone.view), name, rtypes.KEY)
    if match.kind is Kind.DELEGATION:
        return None
    if match.kind is not Kind.EXACT:
        return PublicKeys()
    dialect = zone.legacy.dialect if zone.legacy else None
    return _keys_in(records(match.node, rtypes.KEY), name, dialect)


async def looked_up_keys(engine: Engine | LegacyEngine, name: bytes) -> PublicKeys:
    """Resolve the keys at a name. Only a secure answer at the name itself counts. Raises NotAuthentic."""
    resolution = await engine.resolve(name, rtypes.KEY)
    security = resolution.verdict.security
    if security is not Security.SECURE:
        detail = f"has a KEY look-up that is {security}"
        raise NotAuthentic(faults.KEY_UNKNOWN(signer=names.to_text(name), detail=detail))
    at_name = [rrset for rrset in resolution.answer if rrset.owner == name and rrset.rtype == rtypes.KEY]
    if not at_name or resolution.authority:  # An answer that comes with a proof is a wildcard's.
        return PublicKeys()
    keys = at_name[0]
    if isinstance(engine, Engine):
        return _keys_in(keys, name, None)
    if _is_from_wildcard(keys):
        return PublicKeys()
    return _keys_in(keys, name, engine.dialect)


def _keys_in(rrset: RRset | None, name: bytes, dialect: Dialect | None) -> PublicKeys:
    rdatas = rrset.rdatas if rrset else ()
    keys = [Key(name, Dnskey.from_wire(data), None) for data in rdatas]
    return PublicKeys(keys, form_of(dialect))


def _is_from_wildcard(rrset: RRset) -> bool:
    """Whether the labels of the SIGs show a wildcard. In RFC 2065 nothing else does, as no proof comes with it."""
    return any(Rrsig.from_wire(data).labels < label_count(rrset.owner) for data in rrset.signatures)
