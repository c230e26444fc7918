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

_IMPLIED_BY_NSEC = (rtypes.RRSIG, rtypes.NSEC)
"""The types that an NSEC record implies and an NXT record does not. They are denied as if they were `_ABSENT`."""
_ABSENT = 0
"""A type that no bitmap has."""


class _Rfc2065Prover(NsecProver):
    """Proves denials as RFC 2065 does."""

    def no_name(self, name: bytes) -> Proven:
        """Prove NXDOMAIN (§5.3). One NXT is enough: a name that a wildcard could match lies in the wildcard's NXT."""
        if name not in self._records and self._closest_encloser(name) == name:
            return Proven(is_empty_non_terminal=True)
        self._encloser_of_missing(name)
        return Proven()


def prove(zone: bytes, nxts: Sequence[RRset], reply: Reply, dialect: Dialect, encloser: bytes | None = None) -> Proven:
    """Prove the reply's denial or, with an `encloser`, that its wildcard applies. Raises BogusError."""
    name = reply.name
    where = subject(reply.name, reply.rtype)
    if not nxts:
        raise BogusError(legacy.NXT_MISSING(*where, zone=names.to_text(zone)))
    prover_class = NsecProver
    if dialect is Dialect.RFC2065:
        if wildcard := _hiding_wildcard(name, nxts):
            return Proven(insecure_reason=legacy.WILDCARD_HIDES(*where, wildcard=names.to_text(wildcard)))
        prover_class = _Rfc2065Prover
    prover = prover_class(zone, [_as_nsec(rrset, reply.rtype) for rrset in nxts])
    try:
        if encloser:
            return prover.no_closer_match(name, encloser)
        if reply.kind is Kind.NXDOMAIN:
            return prover.no_name(name)
        is_listed = any(reply.rtype in Nxt.from_wire(data).types for rrset in nxts for data in rrset.rdatas)
        if reply.rtype in _IMPLIED_BY_NSEC and not is_listed:
            return prover.no_data(name, _ABSENT)
        return prover.no_data(name, reply.rtype)
    except NotProven as error:
        claim = "the wildcard applies" if encloser else "there is no such record"
        cause = str(error).replace("NSEC record", "NXT record").rstrip(".")
        raise BogusError(resolving.PROOF_INVALID(*where, claim=claim, cause=cause)) from None


def _hiding_wildcard(name: bytes, nxts: Sequence[RRset]) -> bytes | None:
    """The wildcard in whose scope the name lies, if the NXT that covers the name shows one (RFC 2065 §5.4)."""
    for rrset in nxts:
        following = Nxt.from_wire(rrset.rdatas[0]).next_name.lower()
        if covers(names.sort_key(rrset.owner), names.sort_key(following), names.sort_key(name)):
            for end in (rrset.owner, following):
                if names.is_wildcard(end) and names.is_below(name, names.parent(end)):
                    return end
    return None


def _as_nsec(rrset: RRset, qtype: int) -> RRset:
    """Turn an NXT RRset into the NSEC RRset that proves the same about a question of that type.

    A CNAME does not stand in for the security types (RFC 2065 §2.3.5), and ANY asks for more than those.
    """
    ignored = {rtypes.CNAME} if qtype in SECURITY_TYPES else {rtypes.SIG, rtypes.NXT}
    records = (Nsec(record.next_name, record.types - ignored) for record in map(Nxt.from_wire, rrset.rdatas))
    return RRset(rrset.owner, rtypes.NSEC, rrset.ttl, tuple(record.to_wire() for record in records))
