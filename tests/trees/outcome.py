"""What a resolver made of a question, in a form that can be compared."""

from dataclasses import dataclass, field

import rootward
from trees.model import Record

SECURE = "secure"
INSECURE = "insecure"
BOGUS = "bogus"
FAILED = "failed"
_WIDEST_RECORD = 80


@dataclass(frozen=True)
class Outcome:
    verdict: str
    rcode: str = "SERVFAIL"
    records: frozenset[Record] = frozenset()
    reason: str = field(default="", compare=False)

    @property
    def is_answer(self):
        return self.verdict in (SECURE, INSECURE)

    def __str__(self):
        if not self.is_answer:
            return f"{self.verdict}: {self.reason}"
        records = "; ".join(str(record)[:_WIDEST_RECORD] for record in sorted(self.records))
        return f"{self.verdict} {self.rcode} [{records}]"


def records_in(rrsets):
    return frozenset(
        Record(str(rrset.name).lower(), rrset.rdtype.name, str(rdata))
        for rrset in rrsets
        for rdata in rrset
        if rrset.rdtype.name != "RRSIG"
    )


async def look_up(resolver, question):
    try:
        answer = await resolver.lookup(*question)
    except rootward.BogusError as error:
        return Outcome(BOGUS, reason=str(error))
    except rootward.IndeterminateError as error:
        return Outcome(FAILED, reason=str(error))
    verdict = SECURE if answer.security is rootward.Security.SECURE else INSECURE
    return Outcome(verdict, answer.rcode.name, records_in(answer.rrsets))
