"""Judge one reply in a legacy dialect (RFC 2065 §4.3 and §6)."""

import contextlib

from msgspec import structs

from rootward import limits
from rootward.findings import legacy, resolving, signing
from rootward.findings.errors import BogusError
from rootward.findings.model import Finding
from rootward.legacy import denial
from rootward.legacy.chain import Chain, Reach
from rootward.legacy.dialects import Dialect
from rootward.legacy.signatures import Signers, entity_scope, only_by, signer_of
from rootward.legacy.source import Source, side_of
from rootward.validator.budget import Budget
from rootward.validator.reply import Kind, Reply
from rootward.validator.rrsets import Authentic
from rootward.validator.validator import holder_of
from rootward.validator.verdict import Security, Step, Verdict
from rootward.wire import names, rtypes
from rootward.wire.rrset import RRset, negative_ttl, subject

_UNSIGNED = (signing.SIGNATURE_MISSING.code, legacy.NXT_MISSING.code)


class Validator:
    def __init__(self, chain: Chain, source: Source, dialect: Dialect) -> None:
        self._chain, self._source, self._dialect = chain, source, dialect

    async def judge(self, reply: Reply, budget: Budget) -> tuple[Reply, Reach]:
        """What was checked of the reply, and its verdict and distance. Raises IndeterminateError and OverBudget."""
        # By the name asked for, not by a DNAME's owner: that may lie above the configured key.
        reach = await self._chain.reach(holder_of(reply.name, reply.rtype), budget)
        if (signers := reach.signers) is None:
            return reply, reach
        if reply.rtype == rtypes.SIG and reply.answer:
            return reply, reach.lost(Security.INSECURE, resolving.SIGNATURES_ASKED(*subject(reply.name, reply.rtype)))
        try:
            return await (self._denial if reply.is_negative else self._answer)(reply, reach, signers, budget)
        except BogusError as error:
            if reach.is_experimental and all(finding.code in _UNSIGNED for finding in error.findings):
                finding = legacy.EXPERIMENTAL(*subject(reply.name, reply.rtype), zone=names.to_text(signers.zone))
                return reply, reach.lost(Security.INSECURE, finding)
            return reply, reach.failed(error)

    async def _answer(self, reply: Reply, reach: Reach, signers: Signers, budget: Budget) -> tuple[Reply, Reach]:
        answer, steps, proofs = [], [], list[RRset]()
        for given in reply.answer:
            if keys := self._chain.as_trusted(given, reach):
                answer.append(keys)
                steps.append(Step(*keys.subject, "the very keys that are trusted"))
                continue
            for rrset, zone in await self._by_zone(given, signers, budget):
                authentic, detail = await self._authentic(rrset, zone, budget)
                if authentic.encloser and zone is not signers:  # The parent's wildcard does not match a known cut.
                    raise BogusError(resolving.WILDCARD_MISUSED(*rrset.subject))
                if authentic.encloser and self._dialect is Dialect.RFC2535:
                    proofs = await self._nxts(reply, zone, budget)
                    denial.prove(
                        zone.zone, proofs, structs.replace(reply, name=rrset.owner), self._dialect, authentic.encloser
                    )
                answer.append(authentic.rrset)
                steps.append(Step(*rrset.subject, detail))
        return structs.replace(reply, answer=tuple(answer), authority=tuple(proofs)), _after(reach, steps, None)

    async def _by_zone(self, rrset: RRset, own: Signers, budget: Budget) -> list[tuple[RRset, Signers]]:
        """At a cut, an NXT or a KEY may be the parent's."""
        if rrset.owner != own.zone or rrset.rtype not in self._dialect.own_at_cut or rrset.owner == names.ROOT:
            return [(rrset, own)]
        is_parents = any(signer_of(data) != own.zone for data in rrset.signatures)
        parent = (await self._chain.reach(names.parent(own.zone), budget)).signers if is_parents else None
        if rrset.rtype == rtypes.NXT:
            sides = [(side_of(zone.zone, rrset), zone) for zone in filter(None, (parent, own))]
            return [side for side in sides if side[0].rdatas] or [(rrset, own)]
        return [(rrset, parent if parent and not only_by(own.zone, rrset).signatures else own)]

    async def _authentic(self, rrset: RRset, zone: Signers, budget: Budget) -> tuple[Authentic, str]:
        rrset = await self._source.with_sigs(zone.zone, rrset, budget)
        findings: list[Finding] = []
        for signer in [zone.zone, *self._entities(rrset, zone)]:
            try:
                signers = zone if signer == zone.zone else await self._entity(signer, zone, budget)
                if (signed := only_by(signer, rrset)).signatures:
                    authentic = self._chain.checked(signed, signers, budget, may_be_expanded=True)
                    wildcard = f" as {names.to_text(names.wildcard(authentic.encloser))}" if authentic.encloser else ""
                    return authentic, f"signed by key {authentic.key_tag} of {names.to_text(signer)}{wildcard}"
            except BogusError as error:
                findings += error.findings
        if findings:
            raise BogusError(*findings)
        return self._chain.checked(rrset, zone, budget, may_be_expanded=True), ""  # It says why there is no SIG to try.

    def _entities(self, rrset: RRset, zone: Signers) -> list[bytes]:
        claimed = sorted(set(map(signer_of, rrset.signatures))) if self._dialect is Dialect.RFC2065 else []
        inside = [signer for signer in claimed if names.is_below(signer, zone.zone)]
        return [s for s in inside if entity_scope(s)(rrset.owner, rrset.rtype)][: limits.SIGNATURES_PER_RRSET.value]

    async def _entity(self, name: bytes, zone: Signers, budget: Budget) -> Signers:
        """RFC 2065 §2.3.6."""
        rrset = await self._source.rrset(zone.zone, name, rtypes.KEY, budget)
        keys = (await self._chain.authentic(rrset, zone, budget)).rrset if rrset else RRset(name, rtypes.KEY, 0, ())
        return Signers.of_entity(keys)

    async def _nxts(self, reply: Reply, zone: Signers, budget: Budget) -> list[RRset]:
        found = await self._source.nxts(zone.zone, reply, budget)
        authentic = [self._chain.checked(rrset, zone, budget, may_be_expanded=True) for rrset in found]
        return [_unexpanded(one) for one in authentic]

    async def _denial(self, reply: Reply, reach: Reach, zone: Signers, budget: Budget) -> tuple[Reply, Reach]:
        authority = await self._nxts(reply, zone, budget)
        proven = denial.prove(zone.zone, authority, reply, self._dialect)
        for soa in (rrset for rrset in reply.authority if (rrset.owner, rrset.rtype) == (zone.zone, rtypes.SOA)):
            with contextlib.suppress(BogusError):  # It only says how long the denial lasts.
                soa = self._chain.checked(soa, zone, budget, may_be_expanded=False).rrset
                authority.insert(0, soa.with_ttl(negative_ttl(soa)))
        kind = Kind.NO_DATA if proven.is_empty_non_terminal else reply.kind
        what = "no such name" if kind is Kind.NO_NAME else "no such record"
        step = Step(*subject(reply.name, reply.rtype), f"{what}, by NXT records of {names.to_text(zone.zone)}")
        return structs.replace(reply, kind=kind, authority=tuple(authority)), _after(reach, [step], proven.doubt)


def _unexpanded(nxt: Authentic) -> RRset:
    """RFC 2065 §5.4: an NXT that was asked for may have been made from a wildcard's, and speaks only as that."""
    return nxt.rrset.with_owner(names.wildcard(nxt.encloser)) if nxt.encloser else nxt.rrset


def _after(reach: Reach, steps: list[Step], doubt: Finding | None) -> Reach:
    reach = structs.replace(reach, verdict=Verdict(Security.SECURE, (), (*reach.verdict.chain, *steps)))
    return reach.lost(Security.INSECURE, doubt) if doubt else reach
