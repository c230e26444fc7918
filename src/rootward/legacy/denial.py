"""What authenticated NXT records prove. They are read as NSEC records, apart from RFC 2065's wildcards."""

from collections.abc import Sequence

from rootward.dnssec.nsec3 import covers
from rootward.findings import legacy, resolving
from rootward.findings.errors import BogusError
from rootward.legacy.dialects import SECURITY_TYPES, Dialect
from rootward.validator.nsec import NsecProver
from rootward.validator.proof import NotProven, Proven
from rootward.validator.reply import Kind, Reply
from rootward.wire import names, rtypes
from rootward.wire.records import Nsec, Nxt
from rootward.wire.rrset import RRset, subject

_IMPLIED_BY_NSEC, _ABSENT = (rtypes.RRSIG, rtypes.NSEC), 0
"""An NXT does not imply those types, so they are denied as a type that no bitmap has."""


class _EarlyProver(NsecProver):
    def no_name(self, name: bytes) -> Proven:
        """RFC 2065 §5.3: one NXT is enough, since a name that a wildcard could match lies in the wildcard's own."""
        if name not in self._records and self._closest_encloser(name) == name:
            return Proven(is_empty_non_terminal=True)
        self._encloser_of_missing(name)
        return Proven()


def prove(zone: bytes, nxts: Sequence[RRset], reply: Reply, dialect: Dialect, encloser: bytes | None = None) -> Proven:
    """The reply's denial or, with an `encloser`, that its wildcard applies. Raises BogusError."""
    name, where = reply.name, subject(reply.name, reply.rtype)
    if not nxts:
        raise BogusError(legacy.NXT_MISSING(*where, zone=names.to_text(zone)))
    if dialect is Dialect.RFC2065 and (wildcard := _hiding(name, nxts)):
        return Proven(doubt=legacy.WILDCARD_HIDES(*where, wildcard=names.to_text(wildcard)))
    prover = (_EarlyProver if dialect is Dialect.RFC2065 else NsecProver)(
        zone, [_as_nsec(r, reply.rtype) for r in nxts]
    )
    try:
        if encloser:
            return prover.no_closer_match(name, encloser)
        if reply.kind is Kind.NO_NAME:
            return prover.no_name(name)
        is_listed = any(reply.rtype in Nxt.from_wire(data).types for rrset in nxts for data in rrset.rdatas)
        return prover.no_data(name, _ABSENT if reply.rtype in _IMPLIED_BY_NSEC and not is_listed else reply.rtype)
    except NotProven as error:
        claim = "the wildcard applies" if encloser else "there is no such record"
        cause = str(error).replace("NSEC record", "NXT record").rstrip(".")
        raise BogusError(resolving.PROOF_INVALID(*where, claim=claim, cause=cause)) from None


def _hiding(name: bytes, nxts: Sequence[RRset]) -> bytes | None:
    """RFC 2065 §5.4: the wildcard in whose scope the name lies, if the NXT that covers the name shows one."""
    for rrset in nxts:
        following = Nxt.from_wire(rrset.rdatas[0]).next_name.lower()
        if covers(names.sort_key(rrset.owner), names.sort_key(following), names.sort_key(name)):
            for end in (rrset.owner, following):
                if names.is_wildcard(end) and names.is_below(name, names.parent(end)):
                    return end
    return None


def _as_nsec(rrset: RRset, asked: int) -> RRset:
    """A CNAME does not stand in for the security types (RFC 2065 §2.3.5), and ANY asks for more than those."""
    ignored = {rtypes.CNAME} if asked in SECURITY_TYPES else {rtypes.SIG, rtypes.NXT}
    records = (Nsec(record.next_name, record.types - ignored) for record in map(Nxt.from_wire, rrset.rdatas))
    return RRset(rrset.owner, rtypes.NSEC, rrset.ttl, tuple(record.to_wire() for record in records))
