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

Useful = list[Reply] | Referral


class Outcome(Struct, frozen=True):
    """With both a result and a failure, the result is used only if no server does better."""

    result: Useful | None
    failure: ServerFailed | None = None


def classify(
    server: Server, cut: ZoneCut, question: Question, response: Message, proof_types: Container[int] = PROOFS
) -> Outcome:
    name, rtype = question.name, question.rtype
    result = scrub(response, name, rtype, cut.zone, server, recursive=cut.is_recursive, proof_types=proof_types)
    if isinstance(result, Referral):
        child = result.servers.owner
        if cut.is_recursive:
            cause = f"does not recurse, and refers to the servers of {names.to_text(child)}"
            return Outcome(None, ServerFailed(cause))
        if not names.is_below(child, cut.zone) or not names.is_within(name, child):
            return Outcome(None, ServerFailed(f"is lame, and refers to the servers of {names.to_text(child)}"))
        if not names.is_within(holder_of(name, rtype), child):
            return Outcome([result.ds], ServerFailed("does not know that it holds the DS"))
        return Outcome(result)
    if response.rcode == Rcode.YXDOMAIN and result[0].is_negative:
        return Outcome(None, ServerFailed("answered YXDOMAIN without a DNAME"))
    is_empty = result[0].kind is Kind.NO_DATA and not result[0].authority
    has_only_servers = is_empty and {record.rtype for record in response.authority} - {rtypes.RRSIG} == {rtypes.NS}
    if has_only_servers and not cut.is_recursive:
        # RFC 2308 §2.2 allows it as a denial. But a lame server's referral to the zone itself looks the same.
        return Outcome(result, ServerFailed("gave name servers, but neither an answer nor a SOA"))
    if cut.is_recursive or response.flags & AA or not (response.flags & RA or is_empty):
        return Outcome(result)
    return Outcome(result, ServerFailed("is not authoritative"))
