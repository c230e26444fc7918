"""Put the replies of a CNAME chain together into the answer to a question."""

from msgspec import Struct, structs

from rootward import limits
from rootward.findings import resolving as faults
from rootward.findings.model import Finding
from rootward.validator.reply import Kind, Reply
from rootward.validator.validator import ValidationResult
from rootward.validator.verdict import Security, Verdict
from rootward.wire import names, rtypes
from rootward.wire.message import Rcode
from rootward.wire.rrset import RRset, subject

_RCODES = {Kind.NXDOMAIN: Rcode.NXDOMAIN, Kind.NAME_TOO_LONG: Rcode.YXDOMAIN}


class Resolution(Struct, frozen=True):
    """The whole answer to a question, with its verdict.

    Unless checking was disabled, it has records only if its verdict is usable.
    """

    verdict: Verdict
    rcode: Rcode = Rcode.SERVFAIL
    answer: tuple[RRset, ...] = ()
    authority: tuple[RRset, ...] = ()
    is_compact: bool = False
    distance: int | None = None
    """In a legacy dialect: the zones between a configured key and the answer (RFC 2065 §6.3)."""
    end: bytes | None = None
    """The owner of the records that were asked for, at the end of any CNAME chain. None for a denial."""

    def with_findings(self, *findings: Finding) -> "Resolution":
        verdict = structs.replace(self.verdict, findings=(*self.verdict.findings, *findings))
        return structs.replace(self, verdict=verdict)


class CnameChain:
    """A CNAME chain that is being followed, one reply at a time. A DNAME counts as the CNAME that it implies.

    `next` is the name whose reply is needed, and None at the end.
    """

    __slots__ = ("_checking", "_failure", "_results", "_rtype", "next")

    def __init__(self, name: bytes, rtype: int, *, checking: bool) -> None:
        self.next: bytes | None = name
        self._rtype = rtype
        self._checking = checking
        self._results: list[ValidationResult] = []
        self._failure: Verdict | None = None

    def add(self, result: ValidationResult) -> None:
        """Take the reply for `next`, and move on to its target unless the chain ends, loops or is too long."""
        self._results.append(result)
        self.next = None
        target = result.reply.target
        if target is None or self._rtype == rtypes.CNAME or (self._checking and not result.verdict.is_usable):
            return
        first_name = self._results[0].reply.name
        if any(target == earlier.reply.name for earlier in self._results):
            finding = faults.CNAME_LOOP(*subject(first_name, self._rtype), again=names.to_text(target))
            self._failure = Verdict(Security.INDETERMINATE, (finding,))
        elif len(self._results) > limits.CNAME_CHAIN.value:
            finding = faults.WORK_LIMIT(*subject(first_name, self._rtype), limit=limits.CNAME_CHAIN)
            self._failure = Verdict(Security.INDETERMINATE, (finding,))
        else:
            self.next = target

    def resolution(self) -> Resolution:
        """The answer that the replies make up. Its verdict is that of the worst reply."""
        results = self._results
        verdict = results[0].verdict
        for result in results[1:]:
            verdict = verdict.combined(result.verdict)
        if self._failure or (self._checking and not verdict.is_usable):
            return Resolution(self._failure or verdict)
        last = results[-1].reply
        answer = _answer_of(last)
        authority = last.authority
        if len(results) > 1:
            answer = _distinct([rrset for result in results for rrset in _answer_of(result.reply)])
            authority = _distinct([rrset for result in reversed(results) for rrset in result.reply.authority])
        end = last.name if last.kind in (Kind.ANSWER, Kind.CNAME_OR_DNAME) else None
        return Resolution(verdict, _RCODES.get(last.kind, Rcode.NOERROR), answer, authority, last.is_compact, end=end)


def _answer_of(reply: Reply) -> tuple[RRset, ...]:
    """The reply's answer section, with the CNAME that a DNAME implies and vouches for (RFC 4035 §4.8)."""
    if reply.target and reply.answer[0].rtype == rtypes.DNAME:
        return (*reply.answer, RRset(reply.name, rtypes.CNAME, reply.answer[0].ttl, (reply.target,)))
    return reply.answer


def _distinct(rrsets: list[RRset]) -> tuple[RRset, ...]:
    return tuple({(rrset.owner, rrset.rtype, rrset.rdatas): rrset for rrset in rrsets}.values())
