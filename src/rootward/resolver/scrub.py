"""Take from a response only what answers the question and lies within its server's bailiwick (RFC 5452 §6)."""

from msgspec import Struct

from rootward import limits
from rootward.validator.reply import Kind, Reply
from rootward.wire import names, rtypes
from rootward.wire.message import Message, Rcode, group
from rootward.wire.rrset import RRset, negative_ttl

_EVIDENCE = (rtypes.SOA, rtypes.NSEC, rtypes.NSEC3)


class Scrubbed(Struct, frozen=True):
    replies: list[Reply]
    """The alias chain as far as this response can be believed. It is empty for a referral or a useless response."""
    delegation: RRset | None = None


def scrub(response: Message, name: bytes, rtype: int, zone: bytes) -> Scrubbed:
    answer = [rrset for rrset in group(response.answer) if names.is_within(rrset.owner, zone)]
    authority = [rrset for rrset in group(response.authority) if rrset.rdatas and names.is_within(rrset.owner, zone)]
    evidence = tuple(rrset for rrset in authority if rrset.rtype in _EVIDENCE)
    proofs = tuple(rrset for rrset in evidence if rrset.rtype != rtypes.SOA)
    replies: list[Reply] = []
    while names.is_within(name, zone) and len(replies) <= limits.ALIASES.value:
        reply = _positive(answer, proofs, name, rtype, zone)
        if reply is None:
            break
        replies.append(reply)
        if reply.target is None or any(reply.target == earlier.name for earlier in replies):
            return Scrubbed(replies)
        name = reply.target
    else:
        return Scrubbed(replies)
    soas = [rrset for rrset in evidence if rrset.rtype == rtypes.SOA and names.is_within(name, rrset.owner)]
    if not soas:
        if replies:  # Only a SOA shows that the server speaks for the end of the chain.
            return Scrubbed(replies)
        servers = [rrset for rrset in authority if rrset.rtype == rtypes.NS and names.is_within(name, rrset.owner)]
        if servers and response.rcode == Rcode.NOERROR:
            return Scrubbed([], max(servers, key=lambda rrset: len(rrset.owner)))
    return Scrubbed([*replies, negative(response, name, rtype, zone, soas, proofs)])


def negative(
    response: Message, name: bytes, rtype: int, zone: bytes, soas: list[RRset], proofs: tuple[RRset, ...]
) -> Reply:
    kind = Kind.NO_NAME if response.rcode == Rcode.NXDOMAIN else Kind.NO_DATA
    closest = sorted(soas, key=lambda soa: len(soa.owner))[-1:]
    return Reply(name, rtype, kind, (), (*(soa.with_ttl(negative_ttl(soa)) for soa in closest), *proofs), zone)


def _positive(answer: list[RRset], proofs: tuple[RRset, ...], name: bytes, rtype: int, zone: bytes) -> Reply | None:
    dnames = [
        rrset for rrset in answer if rrset.rtype == rtypes.DNAME and rrset.rdatas and names.is_below(name, rrset.owner)
    ]
    if dnames:
        dname = min(dnames, key=lambda rrset: len(rrset.owner))
        target = names.substitute(name, dname.owner, dname.rdatas[0].lower())
        return Reply(name, rtype, Kind.ALIAS if target else Kind.NAME_TOO_LONG, (dname,), proofs, zone, target)
    here = [rrset for rrset in answer if rrset.owner == name]
    if rtype == rtypes.RRSIG:
        wanted = tuple(rrset.signature_records() for rrset in here if rrset.signatures)
    elif rtype == rtypes.ANY:  # A DS is the parent's, and one answer is of one zone.
        wanted = tuple(rrset for rrset in here if rrset.rdatas and rrset.rtype != rtypes.DS)
    else:
        wanted = tuple(rrset for rrset in here if rrset.rdatas and rrset.rtype == rtype)
    if wanted:
        return Reply(name, rtype, Kind.ANSWER, wanted, proofs, zone)
    for rrset in here:
        if rrset.rtype == rtypes.CNAME and rrset.rdatas:
            return Reply(name, rtype, Kind.ALIAS, (rrset,), proofs, zone, rrset.rdatas[0].lower())
    return None
