"""Tell what a response is good for: an answer, a referral, or nothing because its server is lame."""

from collections.abc import Container

from msgspec import Struct

from rootward.resolver.cache.delegations import ZoneCut
from rootward.resolver.scrub import PROOFS, Referral, scrub
from rootward.resolver.upstream import Server, ServerFailed
from rootward.validator.reply import Kind, Reply
from rootward.validator.validator import holder_of
from rootward.wire import names, rtypes
from rootward.wire.message import AA, RA, Message, Question, Rcode

UsefulResponse = list[Reply] | Referral


class Outcome(Struct, frozen=True):
    """What a response is good for, or what is wrong with it.

    With both a result and a failure, the result is used only if no server does better.
    """

    result: UsefulResponse | None
    failure: ServerFailed | None = None


def classify(
    server: Server, cut: ZoneCut, question: Question, response: Message, proof_types: Container[int] = PROOFS
) -> Outcome:
    """Scrub a response from a server of `cut`, and decide whether it is of use."""
    result = scrub(
        response, question.name, question.rtype, cut.zone, server, recursive=cut.is_recursive, proof_types=proof_types
    )
    if isinstance(result, Referral):
        return _classify_referral(result, cut, question)
    first = result[0]
    if response.rcode == Rcode.YXDOMAIN and first.is_negative:
        return Outcome(None, ServerFailed("answered YXDOMAIN without a DNAME"))
    if cut.is_recursive:
        return Outcome(result)
    is_empty = first.kind is Kind.NODATA and not first.authority
    if is_empty and {record.rtype for record in response.authority} - {rtypes.RRSIG} == {rtypes.NS}:
        # RFC 2308 §2.2 allows it as a denial. But a lame server's referral to the zone itself looks the same.
        return Outcome(result, ServerFailed("gave name servers, but neither an answer nor a SOA"))
    # A missing AA is put up with, unless the response may be from a resolver's cache or says nothing at all.
    if not response.flags & AA and (response.flags & RA or is_empty):
        return Outcome(result, ServerFailed("is not authoritative"))
    return Outcome(result)


def _classify_referral(referral: Referral, cut: ZoneCut, question: Question) -> Outcome:
    """A referral is of use if it leads down from the zone, and towards the name."""
    child = referral.servers.owner
    if cut.is_recursive:
        return Outcome(None, ServerFailed(f"does not recurse, and refers to the servers of {names.to_text(child)}"))
    if not names.is_below(child, cut.zone) or not names.is_within(question.name, child):
        return Outcome(None, ServerFailed(f"is lame, and refers to the servers of {names.to_text(child)}"))
    if not names.is_within(holder_of(question.name, question.rtype), child):
        return Outcome([referral.ds], ServerFailed("does not know that it holds the DS"))
    return Outcome(referral)
