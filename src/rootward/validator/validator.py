"""Judge one reply (RFC 4035 §5). Nothing starts out secure, and only what was checked comes out."""

import contextlib

from msgspec import Struct, structs

from rootward.dnssec.signatures import KeySet
from rootward.findings import resolving as faults
from rootward.findings.errors import BogusError
from rootward.findings.model import Finding
from rootward.validator.budget import Budget, OverBudget
from rootward.validator.chain import Chain, Clock
from rootward.validator.denial import Denial, signers
from rootward.validator.reply import Kind, Reply
from rootward.validator.rrsets import Authenticator
from rootward.validator.trust import Trust
from rootward.validator.verdict import Security, Step, Verdict
from rootward.wire import names, rtypes
from rootward.wire.rrset import negative_ttl, subject


class Judged(Struct, frozen=True, gc=False):
    reply: Reply
    verdict: Verdict
    wildcard: bytes | None = None
    """The one that its answer was made from."""
    is_reply_at_fault: bool = False
    """It failed although the chain of trust holds, so another server may do better."""


class Validator:
    def __init__(self, chain: Chain, authenticator: Authenticator, clock: Clock) -> None:
        self._chain, self._authenticator, self._clock = chain, authenticator, clock

    async def judge(self, reply: Reply, budget: Budget) -> Judged:
        """Raises OverBudget."""
        holder = self._holder(reply)
        trust = await self._chain.trust_at(self._likely_zone(reply, holder), budget)
        if trust.keys is None:
            is_doubtful = reply.kind is Kind.NO_NAME and trust.verdict.security is Security.BOGUS
            return (is_doubtful and await self._denial_from_above(reply, holder, budget)) or Judged(
                reply, trust.verdict
            )
        if reply.rtype == rtypes.RRSIG and reply.kind is Kind.ANSWER:
            finding = faults.SIGNATURES_ASKED(*subject(reply.name, reply.rtype))
            return Judged(reply, Verdict(Security.INSECURE, (finding,), trust.verdict.chain))
        try:
            return (self._check_denial if reply.is_negative else self._check_answer)(reply, trust, trust.keys, budget)
        except BogusError as error:
            verdict = await self._excuse_or_condemn(reply, holder, trust, error, budget)
            return Judged(reply, verdict, is_reply_at_fault=True)

    def _holder(self, reply: Reply) -> bytes:
        """The name whose zone must have signed."""
        name = holder_of(reply.name, reply.rtype)
        if reply.answer and names.is_below(name, owner := reply.answer[0].owner):
            # A DNAME speaks for no name in a zone that is known to lie below it.
            return max(owner, self._chain.closest_known_zone(name), key=len)
        return name

    def _likely_zone(self, reply: Reply, holder: bytes) -> bytes:
        """The deepest zone that anything suggests. It only says how far to walk: the walk finds the real one."""
        claimed = {reply.zone}.union(*map(signers, reply.answer or reply.authority))
        candidates = [zone for zone in claimed if names.is_within(holder, zone)]
        return max([self._chain.closest_known_zone(holder), *candidates], key=len)

    async def _denial_from_above(self, reply: Reply, holder: bytes, budget: Budget) -> Judged | None:
        """RFC 6840 §5.10: an anchor may be for a zone that does not exist, as one under a higher anchor proves."""
        anchor = self._chain.closest_known_zone(holder)
        above = [zone for rrset in reply.authority for zone in signers(rrset) if names.is_below(anchor, zone)]
        if above and (trust := await self._chain.trust_at(max(above, key=len), budget)).keys:
            with contextlib.suppress(BogusError):
                judged = self._check_denial(reply, trust, trust.keys, budget)
                return judged if judged.verdict.security is Security.SECURE else None
        return None

    async def _excuse_or_condemn(
        self, reply: Reply, holder: bytes, trust: Trust, error: BogusError, budget: Budget
    ) -> Verdict:
        """RFC 4035 §5: a lack of good signatures is excused only by a proven unsigned delegation."""
        try:
            deeper = (await self._chain.trust_at(holder, budget)).verdict
        except OverBudget as over:
            return Verdict(Security.BOGUS, error.findings + over.findings, trust.verdict.chain)
        if deeper.security is Security.INSECURE:
            return deeper
        is_signed = any(rrset.signatures for rrset in reply.answer or reply.authority)
        if deeper.security is Security.INDETERMINATE and not is_signed:  # §4.3: whether it should be is unknown.
            return structs.replace(deeper, findings=deeper.findings + error.findings)
        causes = [finding for finding in deeper.findings if finding.code not in {f.code for f in error.findings}]
        return Verdict(Security.BOGUS, (*error.findings, *causes), deeper.chain)

    def _check_answer(self, reply: Reply, trust: Trust, keys: KeySet, budget: Budget) -> Judged:
        answer, steps, doubts, now = [], [], [], int(self._clock())
        denial = wildcard = None
        for rrset in reply.answer:
            authentic = self._authenticator.authenticate_answer(rrset, keys, now, budget)
            detail = f"signed by key {authentic.key_tag}"
            if authentic.encloser:
                denial = denial or Denial(reply.authority, keys, self._authenticator, now, budget)
                if wildcard != names.wildcard(authentic.encloser):
                    doubts.append(denial.no_closer_match(rrset.owner, rrset.rtype, authentic.encloser).doubt)
                wildcard = names.wildcard(authentic.encloser)
                detail += f" as {names.to_text(wildcard)}, with proof that no name is closer"
            answer.append(authentic.rrset)
            doubts.append(authentic.weakness)
            steps.append(Step(*rrset.subject, detail))
        checked = structs.replace(
            reply, answer=tuple(answer), authority=denial.rrsets if denial else (), zone=keys.zone
        )
        return Judged(checked, _verdict(trust, steps, doubts), wildcard)

    def _check_denial(self, reply: Reply, trust: Trust, keys: KeySet, budget: Budget) -> Judged:
        now = int(self._clock())
        denial = Denial(reply.authority, keys, self._authenticator, now, budget)
        proven = (denial.no_name if reply.kind is Kind.NO_NAME else denial.no_data)(reply.name, reply.rtype)
        authority, doubts = denial.rrsets, [proven.doubt]
        for rrset in reply.authority:
            if rrset.rtype == rtypes.SOA and rrset.owner == keys.zone:
                soa = self._authenticator.authenticate_exactly(rrset, keys, now, budget)
                doubts.append(soa.weakness)
                ttl = min([negative_ttl(soa.rrset), *(record.ttl for record in denial.rrsets)])  # RFC 9077 §3.4
                authority = tuple(record.with_ttl(ttl) for record in (soa.rrset, *denial.rrsets))
        is_compact = rtypes.NXNAME in proven.types
        kind = Kind.NO_NAME if is_compact else Kind.NO_DATA if proven.is_empty_non_terminal else reply.kind
        checked = structs.replace(reply, kind=kind, authority=authority, zone=keys.zone, is_compact=is_compact)
        return Judged(checked, _verdict(trust, [denial_step(checked)], doubts))


def holder_of(name: bytes, rtype: int) -> bytes:
    """The name whose zone holds the RRset. RFC 4035 §2.4: for a DS, that is the name above."""
    return names.parent(name) if rtype == rtypes.DS else name


def denial_step(reply: Reply) -> Step:
    what = "no such name" if reply.kind is Kind.NO_NAME else "no such record"
    detail = f"{what}, by {rtypes.to_text(reply.authority[-1].rtype)} records of {names.to_text(reply.zone)}"
    return Step(*subject(reply.name, reply.rtype), detail)


def _verdict(trust: Trust, steps: list[Step], doubts: list[Finding | None]) -> Verdict:
    """A doubt is a reason for which authenticated data is only insecure."""
    findings = tuple(filter(None, [trust.weakness, *doubts]))
    return Verdict(Security.INSECURE if findings else Security.SECURE, findings, (*trust.verdict.chain, *steps))
