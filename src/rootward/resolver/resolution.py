"""Put the links of an alias chain together into the answer to a question."""

from msgspec import Struct, structs

from rootward import limits
from rootward.findings import resolving as faults
from rootward.findings.model import Finding
from rootward.validator.reply import Kind, Reply
from rootward.validator.validator import Judged
from rootward.validator.verdict import Security, Verdict
from rootward.wire import names, rtypes
from rootward.wire.message import Rcode
from rootward.wire.rrset import RRset, subject

_RCODES = {Kind.NO_NAME: Rcode.NXDOMAIN, Kind.NAME_TOO_LONG: Rcode.YXDOMAIN}


class Resolution(Struct, frozen=True):
    """Unless checking was disabled, it has records only if its verdict is usable."""

    verdict: Verdict
    rcode: Rcode = Rcode.SERVFAIL
    answer: tuple[RRset, ...] = ()
    authority: tuple[RRset, ...] = ()
    is_compact: bool = False
    distance: int | None = None
    """In a legacy dialect: the zones between a configured key and the answer (RFC 2065 §6.3)."""
    end: bytes | None = None
    """The owner of the records that were asked for, at the end of any aliases. None for a denial."""

    def with_findings(self, *findings: Finding) -> "Resolution":
        verdict = structs.replace(self.verdict, findings=(*self.verdict.findings, *findings))
        return structs.replace(self, verdict=verdict)


class Walk:
    """`next` is the name whose link is wanted, and None at the end."""

    __slots__ = ("_checking", "_failure", "_links", "_rtype", "next")

    def __init__(self, name: bytes, rtype: int, *, checking: bool) -> None:
        self.next: bytes | None = name
        self._rtype, self._checking = rtype, checking
        self._links: list[Judged] = []
        self._failure: Verdict | None = None

    def add(self, link: Judged) -> None:
        self._links.append(link)
        target, self.next = link.reply.target, None
        if target is None or self._rtype == rtypes.CNAME or (self._checking and not link.verdict.is_usable):
            return
        where = self._links[0].reply.name, self._rtype
        if any(target == earlier.reply.name for earlier in self._links):
            self._failure = Verdict(
                Security.INDETERMINATE, (faults.ALIAS_LOOP(*subject(*where), again=names.to_text(target)),)
            )
        elif len(self._links) > limits.ALIASES.value:
            self._failure = Verdict(
                Security.INDETERMINATE, (faults.WORK_LIMIT(*subject(*where), limit=limits.ALIASES),)
            )
        else:
            self.next = target

    def resolution(self) -> Resolution:
        links = self._links
        verdict, last = links[0].verdict, links[-1].reply
        for link in links[1:]:
            verdict = verdict.combined(link.verdict)
        if self._failure or (self._checking and not verdict.is_usable):
            return Resolution(self._failure or verdict)
        answer, authority = _answer_of(last), last.authority
        if len(links) > 1:
            answer = _once([rrset for link in links for rrset in _answer_of(link.reply)])
            authority = _once([rrset for link in reversed(links) for rrset in link.reply.authority])
        end = last.name if last.kind in (Kind.ANSWER, Kind.ALIAS) else None
        return Resolution(verdict, _RCODES.get(last.kind, Rcode.NOERROR), answer, authority, last.is_compact, end=end)


def _answer_of(reply: Reply) -> tuple[RRset, ...]:
    """RFC 4035 §4.8: a DNAME vouches for the CNAME that follows from it."""
    if reply.target and reply.answer[0].rtype == rtypes.DNAME:
        return (*reply.answer, RRset(reply.name, rtypes.CNAME, reply.answer[0].ttl, (reply.target,)))
    return reply.answer


def _once(rrsets: list[RRset]) -> tuple[RRset, ...]:
    return tuple({(rrset.owner, rrset.rtype, rrset.rdatas): rrset for rrset in rrsets}.values())
