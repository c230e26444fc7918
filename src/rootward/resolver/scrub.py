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
    """A response that names other servers. It may point upwards or sideways: that is for the caller to see."""

    servers: RRset
    """The NS RRset."""
    glue: tuple[RRset, ...]
    ds: Reply
    """The DS RRset that came with it, or else the records that may deny one."""


class PositiveAnswer(Struct, frozen=True):
    """The RRsets of an answer section that speak for one name, and the target if they are a CNAME or DNAME."""

    kind: Kind
    rrsets: tuple[RRset, ...]
    target: bytes | None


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
    """Split a response from a server of `zone` into one reply for each name of its CNAME chain, or find its referral.

    The chain is followed as far as this response can be believed, which is at least for the first name.
    """
    answer = [rrset for rrset in _with_stray_signatures(response) if names.is_within(rrset.owner, zone)]
    whole_authority = [rrset for rrset in group(response.authority) if rrset.rdatas]
    authority = [rrset for rrset in whole_authority if names.is_within(rrset.owner, zone)]
    proofs = tuple([rrset for rrset in authority if rrset.rtype in proof_types])

    replies: list[Reply] = []
    may_lack_authority = False
    while positive := find_answer(answer, name, rtype):
        rrsets = positive.rrsets
        target = positive.target
        glue: tuple[RRset, ...] = ()
        if rtype == rtypes.NS and name == names.ROOT:
            glue = _glue(response, rrsets[0], zone)
        stray_target = None
        if target and rrsets[0].rtype == rtypes.DNAME:
            stray_target = _contradicting_cname(answer, name, target)
        reply = Reply(
            name,
            rtype,
            positive.kind,
            rrsets,
            proofs,
            zone,
            target,
            source,
            glue,
            stray_target,
            may_lack_authority=may_lack_authority,
        )
        replies.append(reply)
        if target is None or not names.is_within(target, zone) or len(replies) > limits.CNAME_CHAIN.value:
            return replies
        if any(target == earlier.name for earlier in replies):
            return replies
        name = target
        may_lack_authority = not recursive

    # The answer section has nothing for `name`, so the rest is a referral or a denial.
    soas = [rrset for rrset in authority if rrset.rtype == rtypes.SOA and names.is_within(name, rrset.owner)]
    denial = proofs
    if soas:
        closest_soa = sorted(soas, key=lambda soa: len(soa.owner))[-1]
        denial = (closest_soa.with_ttl(negative_ttl(closest_soa)), *proofs)
    elif replies:  # Only a SOA shows that the server speaks for the end of the chain.
        return replies
    elif servers := _referred_to(response, whole_authority, name, zone, recursive=recursive):
        return _referral(response, servers, authority, proofs, zone)
    kind = Kind.NXDOMAIN if response.rcode == Rcode.NXDOMAIN else Kind.NODATA
    replies.append(Reply(name, rtype, kind, (), denial, zone, None, source, may_lack_authority=may_lack_authority))
    return replies


def _with_stray_signatures(response: Message) -> list[RRset]:
    """The answer section, with any of its signatures that stand in other sections.

    A signature is as good wherever it stands, and some servers misplace them.
    """
    answer = group(response.answer)
    unsigned = {(rrset.owner, rrset.rtype) for rrset in answer if not rrset.signatures}
    if not unsigned:
        return answer
    strays = []
    for record in response.authority + response.additional:
        is_signature = record.rtype == rtypes.RRSIG and record.rclass == IN
        if is_signature and (record.owner.lower(), type_covered(record.rdata)) in unsigned:
            strays.append(record)
    if not strays:
        return answer
    return group(response.answer + strays)


def _contradicting_cname(answer: list[RRset], name: bytes, target: bytes) -> bytes | None:
    """The target of a CNAME at the name, if it is not the `target` that the DNAME gives."""
    for rrset in answer:
        if rrset.owner == name and rrset.rtype == rtypes.CNAME:
            for cname_target in rrset.rdatas:
                if cname_target.lower() != target:
                    return cname_target
    return None


def find_answer(answer: list[RRset], name: bytes, rtype: int) -> PositiveAnswer | None:
    """What the RRsets say of the name: a DNAME above it, or else the type that was asked for, or else a CNAME."""
    dnames = [
        rrset for rrset in answer if rrset.rtype == rtypes.DNAME and rrset.rdatas and names.is_below(name, rrset.owner)
    ]
    if dnames:
        dname = min(dnames, key=lambda rrset: len(rrset.owner))
        target = names.substitute(name, dname.owner, dname.rdatas[0].lower())
        kind = Kind.CNAME_OR_DNAME if target else Kind.NAME_TOO_LONG
        return PositiveAnswer(kind, (dname,), target)
    at_name = [rrset for rrset in answer if rrset.owner == name]
    if rtype == rtypes.RRSIG:
        matching = [rrset.signature_records() for rrset in at_name if rrset.signatures]
    elif rtype == rtypes.ANY:  # A DS is the parent's, and one answer is of one zone.
        matching = [rrset for rrset in at_name if rrset.rdatas and rrset.rtype != rtypes.DS]
    else:
        matching = [rrset for rrset in at_name if rrset.rdatas and rrset.rtype == rtype]
    if matching:
        return PositiveAnswer(Kind.ANSWER, tuple(matching), None)
    for rrset in at_name:
        if rrset.rtype == rtypes.CNAME and rrset.rdatas:
            return PositiveAnswer(Kind.CNAME_OR_DNAME, (rrset,), rrset.rdatas[0].lower())
    return None


def _referred_to(
    response: Message, authority: list[RRset], name: bytes, zone: bytes, *, recursive: bool
) -> RRset | None:
    """The NS RRset that the response refers to, if it is a referral.

    RFC 2308 §2.2: NS records without a SOA make a referral, unless the server gives them as its own.
    """
    servers = [rrset for rrset in authority if rrset.rtype == rtypes.NS]
    if not servers or response.rcode != Rcode.NOERROR or (recursive and response.flags & (AA | RA)):
        return None
    best = max(servers, key=lambda rrset: (names.is_within(name, rrset.owner), len(rrset.owner)))
    if response.flags & AA and not names.is_below(best.owner, zone):
        # A lame server may set AA on its referral to the root. One that holds a zone above this one gives its SOA.
        has_soa = any(rrset.rtype == rtypes.SOA and names.is_within(name, rrset.owner) for rrset in authority)
        if best.owner == zone or has_soa:
            return None
    return best


def _referral(
    response: Message, servers: RRset, authority: list[RRset], proofs: tuple[RRset, ...], zone: bytes
) -> Referral:
    glue = _glue(response, servers, zone)
    ds = tuple(rrset for rrset in authority if rrset.rtype == rtypes.DS and rrset.owner == servers.owner)
    kind = Kind.ANSWER if ds else Kind.NODATA
    return Referral(servers, glue, Reply(servers.owner, rtypes.DS, kind, ds, proofs, zone, None, REFERRAL))


def _glue(response: Message, servers: RRset, zone: bytes) -> tuple[RRset, ...]:
    """The addresses in the additional section of those name servers that are in bailiwick."""
    hosts = {host.lower() for host in servers.rdatas if names.is_within(host, zone)}
    additional = group(response.additional)
    return tuple(rrset for rrset in additional if rrset.rtype in (rtypes.A, rtypes.AAAA) and rrset.owner in hosts)
