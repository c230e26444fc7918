"""Take from a response only what answers the question and lies within its server's bailiwick (RFC 5452 §6)."""

from collections.abc import Container, Hashable

from msgspec import Struct

from rootward import limits
from rootward.validator.reply import Kind, Reply
from rootward.wire import names, rtypes
from rootward.wire.message import AA, RA, Message, Rcode, group
from rootward.wire.records import type_covered
from rootward.wire.rrset import IN, RRset, negative_ttl

PROOFS = (rtypes.NSEC, rtypes.NSEC3)
REFERRAL = "a referral"
"""The source of a DS, or of its denial, that was not asked for."""


class Referral(Struct, frozen=True):
    """It may point upwards or sideways: that is for the caller to see."""

    servers: RRset
    glue: tuple[RRset, ...]
    ds: Reply


def scrub(
    response: Message,
    name: bytes,
    rtype: int,
    zone: bytes,
    source: Hashable,
    *,
    recursive: bool,
    proof_types: Container[int] = PROOFS,
) -> list[Reply] | Referral:
    """The alias chain as far as this response can be believed, which is at least one link."""
    answer = [rrset for rrset in _with_stray_signatures(response) if names.is_within(rrset.owner, zone)]
    listed = [rrset for rrset in group(response.authority) if rrset.rdatas]
    authority = [rrset for rrset in listed if names.is_within(rrset.owner, zone)]
    proofs = tuple([rrset for rrset in authority if rrset.rtype in proof_types])
    replies: list[Reply] = []
    while found := positive(answer, name, rtype):
        kind, rrsets, target = found
        glue = _glue(response, rrsets[0], zone) if rtype == rtypes.NS and name == names.ROOT else ()
        stray = _contradiction(answer, name, target) if target and rrsets[0].rtype == rtypes.DNAME else None
        is_hearsay = bool(replies) and not recursive
        replies.append(Reply(name, rtype, kind, rrsets, proofs, zone, target, source, glue, stray, False, is_hearsay))
        if target is None or not names.is_within(target, zone) or len(replies) > limits.ALIASES.value:
            return replies
        if any(target == earlier.name for earlier in replies):
            return replies
        name = target
    soas = [rrset for rrset in authority if rrset.rtype == rtypes.SOA and names.is_within(name, rrset.owner)]
    if not soas:
        if replies:  # Only a SOA shows that the server speaks for the end of the chain.
            return replies
        if servers := _referred_to(response, listed, name, zone, recursive=recursive):
            return _referral(response, servers, authority, proofs, zone)
    closest = [soa.with_ttl(negative_ttl(soa)) for soa in sorted(soas, key=lambda soa: len(soa.owner))[-1:]]
    kind = Kind.NO_NAME if response.rcode == Rcode.NXDOMAIN else Kind.NO_DATA
    is_hearsay = bool(replies) and not recursive
    return [*replies, Reply(name, rtype, kind, (), (*closest, *proofs), zone, None, source, is_hearsay=is_hearsay)]


def _with_stray_signatures(response: Message) -> list[RRset]:
    """The answer section. A signature is as good wherever it stands, and some servers misplace them."""
    answer = group(response.answer)
    unsigned = {(rrset.owner, rrset.rtype) for rrset in answer if not rrset.signatures}
    strays = [
        record
        for record in (response.authority + response.additional if unsigned else ())
        if record.rtype == rtypes.RRSIG and record.rclass == IN
        if (record.owner.lower(), type_covered(record.rdata)) in unsigned
    ]
    return group(response.answer + strays) if strays else answer


def _contradiction(answer: list[RRset], name: bytes, target: bytes) -> bytes | None:
    aliases = [data for rrset in answer if (rrset.owner, rrset.rtype) == (name, rtypes.CNAME) for data in rrset.rdatas]
    return next((alias for alias in aliases if alias.lower() != target), None)


def positive(answer: list[RRset], name: bytes, rtype: int) -> tuple[Kind, tuple[RRset, ...], bytes | None] | None:
    dnames = [
        rrset for rrset in answer if rrset.rtype == rtypes.DNAME and rrset.rdatas and names.is_below(name, rrset.owner)
    ]
    if dnames:
        dname = min(dnames, key=lambda rrset: len(rrset.owner))
        target = names.substitute(name, dname.owner, dname.rdatas[0].lower())
        return Kind.ALIAS if target else Kind.NAME_TOO_LONG, (dname,), target
    here = [rrset for rrset in answer if rrset.owner == name]
    if rtype == rtypes.RRSIG:
        wanted = [rrset.signature_records() for rrset in here if rrset.signatures]
    elif rtype == rtypes.ANY:  # A DS is the parent's, and one answer is of one zone.
        wanted = [rrset for rrset in here if rrset.rdatas and rrset.rtype != rtypes.DS]
    else:
        wanted = [rrset for rrset in here if rrset.rdatas and rrset.rtype == rtype]
    if wanted:
        return Kind.ANSWER, tuple(wanted), None
    for rrset in here:
        if rrset.rtype == rtypes.CNAME and rrset.rdatas:
            return Kind.ALIAS, (rrset,), rrset.rdatas[0].lower()
    return None


def _referred_to(response: Message, listed: list[RRset], name: bytes, zone: bytes, *, recursive: bool) -> RRset | None:
    """RFC 2308 §2.2: NS records without a SOA make a referral, unless the server gives them as its own."""
    servers = [rrset for rrset in listed if rrset.rtype == rtypes.NS]
    if not servers or response.rcode != Rcode.NOERROR or (recursive and response.flags & (AA | RA)):
        return None
    best = max(servers, key=lambda rrset: (names.is_within(name, rrset.owner), len(rrset.owner)))
    if response.flags & AA and not names.is_below(best.owner, zone):
        # A lame server may set AA on its referral to the root. One that holds a zone above this one gives its SOA.
        has_soa = any(rrset.rtype == rtypes.SOA and names.is_within(name, rrset.owner) for rrset in listed)
        return None if best.owner == zone or has_soa else best
    return best


def _referral(
    response: Message, servers: RRset, authority: list[RRset], proofs: tuple[RRset, ...], zone: bytes
) -> Referral:
    glue = _glue(response, servers, zone)
    ds = tuple(rrset for rrset in authority if rrset.rtype == rtypes.DS and rrset.owner == servers.owner)
    kind = Kind.ANSWER if ds else Kind.NO_DATA
    return Referral(servers, glue, Reply(servers.owner, rtypes.DS, kind, ds, proofs, zone, None, REFERRAL))


def _glue(response: Message, servers: RRset, zone: bytes) -> tuple[RRset, ...]:
    hosts = {host.lower() for host in servers.rdatas if names.is_within(host, zone)}
    return tuple(r for r in group(response.additional) if r.rtype in (rtypes.A, rtypes.AAAA) and r.owner in hosts)
