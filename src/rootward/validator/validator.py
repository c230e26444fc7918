"""Validate one reply (RFC 4035 §5). Nothing starts out secure, and only what was checked comes out."""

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


class ValidationResult(Struct, frozen=True, gc=False):
    """A reply and the verdict on it. If the verdict is secure, the reply holds only the records that were checked."""

    reply: Reply
    verdict: Verdict
    wildcard: bytes | None = None
    """The wildcard that the answer was expanded from, if any."""
    is_reply_at_fault: bool = False
    """The reply failed although the chain of trust holds, so another server may do better."""


class Validator:
    """Decides whether a reply is secure, insecure, bogus or indeterminate."""

    def __init__(self, chain: Chain, authenticator: Authenticator, clock: Clock) -> None:
        self._chain = chain
        self._authenticator = authenticator
        self._clock = clock

    async def validate(self, reply: Reply, budget: Budget) -> ValidationResult:
        """Build the chain of trust to the reply's zone, and check the reply with that zone's keys.

        Raises OverBudget.
        """
        holder = self._holder(reply)
        trust = await self._chain.trust_at(self._likely_zone(reply, holder), budget)
        if trust.keys is None:
            if reply.kind is Kind.NXDOMAIN and trust.verdict.security is Security.BOGUS:
                denied_from_above = await self._denial_from_above(reply, holder, budget)
                if denied_from_above:
                    return denied_from_above
            return ValidationResult(reply, trust.verdict)
        if reply.rtype == rtypes.RRSIG and reply.kind is Kind.ANSWER:
            finding = faults.SIGNATURES_ASKED(*subject(reply.name, reply.rtype))
            return ValidationResult(reply, Verdict(Security.INSECURE, (finding,), trust.verdict.chain))
        try:
            if reply.is_negative:
                return self._check_denial(reply, trust, trust.keys, budget)
            return self._check_answer(reply, trust, trust.keys, budget)
        except BogusError as error:
            verdict = await self._verdict_after_failure(reply, holder, trust, error, budget)
            return ValidationResult(reply, verdict, is_reply_at_fault=True)

    def _holder(self, reply: Reply) -> bytes:
        """The name whose zone must have signed."""
        name = holder_of(reply.name, reply.rtype)
        if not reply.answer:
            return name
        owner = reply.answer[0].owner
        if names.is_below(name, owner):
            # A DNAME speaks for no name in a zone that is known to lie below it.
            return max(owner, self._chain.closest_known_zone(name), key=len)
        return name

    def _likely_zone(self, reply: Reply, holder: bytes) -> bytes:
        """The deepest zone that anything in the reply suggests.

        This only says how far to build the chain of trust. The chain itself finds the real zone.
        """
        claimed = {reply.zone}.union(*map(signers, reply.answer or reply.authority))
        candidates = [zone for zone in claimed if names.is_within(holder, zone)]
        return max([self._chain.closest_known_zone(holder), *candidates], key=len)

    async def _denial_from_above(self, reply: Reply, holder: bytes, budget: Budget) -> ValidationResult | None:
        """A secure NXDOMAIN from a zone above the closest anchor, if the reply is one.

        RFC 6840 §5.10: an anchor may be for a zone that does not exist, as a zone under a higher anchor proves.
        """
        anchor = self._chain.closest_known_zone(holder)
        claimed = [zone for rrset in reply.authority for zone in signers(rrset)]
        above = [zone for zone in claimed if names.is_below(anchor, zone)]
        if not above:
            return None
        trust = await self._chain.trust_at(max(above, key=len), budget)
        if trust.keys:
            with contextlib.suppress(BogusError):
                result = self._check_denial(reply, trust, trust.keys, budget)
                if result.verdict.security is Security.SECURE:
                    return result
        return None

    async def _verdict_after_failure(
        self, reply: Reply, holder: bytes, trust: Trust, error: BogusError, budget: Budget
    ) -> Verdict:
        """The verdict on a reply that failed its checks, once the chain of trust is built down to its own name.

        RFC 4035 §5: a lack of good signatures is excused only by a proven unsigned delegation.
        """
        try:
            deeper = (await self._chain.trust_at(holder, budget)).verdict
        except OverBudget as over:
            return Verdict(Security.BOGUS, error.findings + over.findings, trust.verdict.chain)
        if deeper.security is Security.INSECURE:
            return deeper
        is_signed = any(rrset.signatures for rrset in reply.answer or reply.authority)
        if deeper.security is Security.INDETERMINATE and not is_signed:  # §4.3: whether it should be is unknown.
            return structs.replace(deeper, findings=deeper.findings + error.findings)
        reported_codes = {finding.code for finding in error.findings}
        causes = [finding for finding in deeper.findings if finding.code not in reported_codes]
        return Verdict(Security.BOGUS, (*error.findings, *causes), deeper.chain)

    def _check_answer(self, reply: Reply, trust: Trust, keys: KeySet, budget: Budget) -> ValidationResult:
        """Authenticate each RRset of a positive answer, and the proof for any wildcard. Raises BogusError."""
        now = int(self._clock())
        answer = []
        steps = []
        insecure_reasons = []
        denial = None
        wildcard = None
        for rrset in reply.answer:
            authentic = self._authenticator.authenticate_answer(rrset, keys, now, budget)
            detail = f"signed by key {authentic.key_tag}"
            if authentic.encloser:
                denial = denial or Denial(reply.authority, keys, self._authenticator, now, budget)
                if wildcard != names.wildcard(authentic.encloser):
                    proven = denial.no_closer_match(rrset.owner, rrset.rtype, authentic.encloser)
                    insecure_reasons.append(proven.insecure_reason)
                wildcard = names.wildcard(authentic.encloser)
                detail += f" as {names.to_text(wildcard)}, with proof that no name is closer"
            answer.append(authentic.rrset)
            insecure_reasons.append(authentic.weakness)
            steps.append(Step(*rrset.subject, detail))
        authority = denial.rrsets if denial else ()
        checked = structs.replace(reply, answer=tuple(answer), authority=authority, zone=keys.zone)
        return ValidationResult(checked, _verdict(trust, steps, insecure_reasons), wildcard)

    def _check_denial(self, reply: Reply, trust: Trust, keys: KeySet, budget: Budget) -> ValidationResult:
        """Check the proof of NXDOMAIN or NODATA, and authenticate the SOA. Raises BogusError."""
        now = int(self._clock())
        denial = Denial(reply.authority, keys, self._authenticator, now, budget)
        if reply.kind is Kind.NXDOMAIN:
            proven = denial.no_name(reply.name, reply.rtype)
        else:
            proven = denial.no_data(reply.name, reply.rtype)
        authority = denial.rrsets
        insecure_reasons = [proven.insecure_reason]
        for rrset in reply.authority:
            if rrset.rtype == rtypes.SOA and rrset.owner == keys.zone:
                soa = self._authenticator.authenticate_exactly(rrset, keys, now, budget)
                insecure_reasons.append(soa.weakness)
                ttl = min([negative_ttl(soa.rrset), *(record.ttl for record in denial.rrsets)])  # RFC 9077 §3.4
                authority = tuple(record.with_ttl(ttl) for record in (soa.rrset, *denial.rrsets))
        # The proof is signed and the RCODE is not, so the proof decides between NXDOMAIN and NODATA.
        is_compact = rtypes.NXNAME in proven.types
        if is_compact:
            kind = Kind.NXDOMAIN
        elif proven.is_empty_non_terminal:
            kind = Kind.NODATA
        else:
            kind = reply.kind
        checked = structs.replace(reply, kind=kind, authority=authority, zone=keys.zone, is_compact=is_compact)
        return ValidationResult(checked, _verdict(trust, [denial_step(checked)], insecure_reasons))


def holder_of(name: bytes, rtype: int) -> bytes:
    """The name whose zone holds the RRset. RFC 4035 §2.4: for a DS, that is the name above."""
    return names.parent(name) if rtype == rtypes.DS else name


def denial_step(reply: Reply) -> Step:
    """The last step of the chain of trust for a validated NXDOMAIN or NODATA."""
    what = "no such name" if reply.kind is Kind.NXDOMAIN else "no such record"
    detail = f"{what}, by {rtypes.to_text(reply.authority[-1].rtype)} records of {names.to_text(reply.zone)}"
    return Step(*subject(reply.name, reply.rtype), detail)


def _verdict(trust: Trust, steps: list[Step], insecure_reasons: list[Finding | None]) -> Verdict:
    """The verdict on authenticated data: secure, unless the chain or the data has a reason to be only insecure."""
    findings = tuple(filter(None, [trust.weakness, *insecure_reasons]))
    chain = (*trust.verdict.chain, *steps)
    if findings:
        return Verdict(Security.INSECURE, findings, chain)
    return Verdict(Security.SECURE, (), chain)
