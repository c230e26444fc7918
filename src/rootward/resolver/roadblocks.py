"""Test whether a resolver can carry DNSSEC (RFC 8027 §3.1).

A broken zone fails in the same ways as a broken resolver. So the tests are about the trust anchor's own zone and the
top-level domain, which are taken to be correctly signed. Nothing is validated: the records need only arrive.
"""

import asyncio
from collections.abc import Callable
from typing import NamedTuple

from rootward.resolver.upstream import (
    USUAL,
    WITHOUT_EDNS,
    QueryMode,
    QuestionFailed,
    Server,
    ServerFailed,
    ServerUnreachable,
    Upstream,
    WrongMode,
)
from rootward.wire import message, names, rtypes
from rootward.wire.message import CD, RD, Message, Question

UNUSED_TYPE = 65280
"""A private-use type. Asking for it draws a denial from any name."""
_NO_SUCH_NAME = Question(names.from_text("dnssec-roadblock-test."), rtypes.A)
_WAITS = (1.5, 2.5)


class _Test(NamedTuple):
    """A question, the check that its response must pass, and what the resolver does not carry if that fails."""

    question: Question
    is_passed_by: Callable[[Message], bool]
    failure: str
    may_go_unanswered: bool = False


async def roadblock_at(server: Server, upstream: Upstream, anchor: bytes, failed: Question) -> str | None:
    """What the resolver does not carry, as a noun. None if it carries all, or is of no use even without DNSSEC."""
    tests = _tests_for(anchor, failed.name)
    plain_questions = [Question(anchor, rtypes.A), Question(failed.name, rtypes.A)]
    async with asyncio.TaskGroup() as group:
        plain = [group.create_task(_response(upstream, server, asked, WITHOUT_EDNS)) for asked in plain_questions]
        responses = [group.create_task(_response(upstream, server, test.question, USUAL)) for test in tests]
        own_trouble = group.create_task(_trouble_with(upstream, server, failed))
    if not any(task.result() for task in plain):  # §3.1.1
        return None
    for test, task in zip(tests, responses, strict=True):
        response = task.result()
        has_passed = test.is_passed_by(response) if response else test.may_go_unanswered
        if not has_passed:
            return test.failure
    return own_trouble.result()


def _tests_for(anchor: bytes, name: bytes) -> list[_Test]:
    tests = [
        _Test(Question(anchor, rtypes.DNSKEY), _has_signed(rtypes.DNSKEY), "DNSKEY records with their signatures"),
        _Test(Question(anchor, rtypes.SOA), _has_signed(rtypes.SOA), "signatures"),
        _Test(Question(anchor, UNUSED_TYPE), _has_signed(rtypes.NSEC, rtypes.NSEC3), "signed denials"),
    ]
    if name != anchor:
        child = names.descent(anchor, name)[0]
        has_ds_or_proof = _has_signed(rtypes.DS, rtypes.NSEC, rtypes.NSEC3, rtypes.CNAME, rtypes.DNAME)
        tests.append(_Test(Question(child, rtypes.DS), has_ds_or_proof, "DS records"))
        if anchor == names.ROOT:
            tests.append(_Test(_NO_SUCH_NAME, _has_signed(rtypes.NSEC, rtypes.NSEC3), "signed denials"))
            # §3.1.10. The root has NSEC, and most top-level domains have NSEC3.
            tests.append(_Test(Question(child, UNUSED_TYPE), _is_whole_denial, "NSEC3 records", may_go_unanswered=True))
    return tests


def _has_signed(*types: int) -> Callable[[Message], bool]:
    """A check that a response has a signed RRset of one of these types."""

    def has_signed(response: Message) -> bool:
        rrsets = message.group(response.answer + response.authority)
        return any(rrset.rtype in types and rrset.rdatas and rrset.signatures for rrset in rrsets)

    return has_signed


def _is_whole_denial(response: Message) -> bool:
    """Whether a denial has its signed proof, or has no signed SOA either: the zone may well be unsigned."""
    return _has_signed(rtypes.NSEC, rtypes.NSEC3)(response) or not _has_signed(rtypes.SOA)(response)


async def _response(upstream: Upstream, server: Server, question: Question, mode: QueryMode) -> Message | None:
    """The server's response, or None if it fails or stays silent."""
    flags = RD | CD if mode.edns else RD
    for wait in _WAITS:
        try:
            return await asyncio.wait_for(upstream.ask(server, question, flags, mode), wait)
        except TimeoutError:
            continue
        except ServerFailed:
            break
    return None


async def _trouble_with(upstream: Upstream, server: Server, question: Question) -> str | None:
    """What the resolver does not carry of the very question that failed, if anything.

    §3.1.2 and §3.1.13: TCP and the type matter only as far as this question needs them.
    """
    try:
        await asyncio.wait_for(upstream.exchange(server, question, RD | CD, USUAL), _WAITS[0])
    except (TimeoutError, QuestionFailed, ServerUnreachable):  # The zone's servers may be the cause.
        return None
    except ServerFailed as failure:
        if isinstance(failure, WrongMode) and failure.better.tcp:
            if await _response(upstream, server, question, failure.better):
                return None
            return "answers that need TCP"
        # A name that is refused for its address too is blocked on purpose, and that is not to be got round.
        if await _response(upstream, server, Question(question.name, rtypes.A), USUAL):
            return f"{rtypes.to_text(question.rtype)} records"
    return None
