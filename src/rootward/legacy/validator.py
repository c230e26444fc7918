"""Judge one reply in a legacy dialect (RFC 2065 §4.3 and §6)."""

import contextlib
from typing import NamedTuple

from msgspec import structs

from rootward import limits
from rootward.findings import legacy, resolving, signing
from rootward.findings.errors import BogusError, Error, IndeterminateError
from rootward.findings.model import Finding
from rootward.legacy import denial
from rootward.legacy.chain import Chain, ZoneTrust
from rootward.legacy.dialects import Dialect
from rootward.legacy.signatures import UNVERIFIABLE, Signers, entity_scope, only_by, signer_of
from rootward.legacy.source import Source, side_of
from rootward.validator.budget import Budget
from rootward.validator.proof import Proven, is_parent_side
from rootward.validator.reply import Kind, Reply
from rootward.validator.rrsets import Authentic
from rootward.validator.validator import holder_of
from rootward.validator.verdict import Security, Step, Verdict
from rootward.wire import names, rtypes, times
from rootward.wire.records import Nxt
from rootward.wire.rrset import RRset, negative_ttl, subject

_UNSIGNED = (signing.SIGNATURE_MISSING.code, legacy.NXT_MISSING.code)


class _Unverifiable(Error):
    """The zone has let a signatory sign this, and that has only keys which authenticate nothing here."""


class _Entity(NamedTuple):
    signers: Signers
    lasts: int
    """For how many seconds its KEY stays Authenticated."""


class _Proof(NamedTuple):
    nxts: list[RRset]
    proven: Proven


class Validator:
    def __init__(self, chain: Chain, source: Source, dialect: Dialect) -> None:
        self._chain, self._source, self._dialect = chain, source, dialect

    async def judge(self, reply: Reply, budget: Budget) -> tuple[Reply, ZoneTrust]:
        """What was checked of the reply, and its verdict and distance. Raises IndeterminateError and OverBudget."""
        # By the name asked for, not by a DNAME's owner: that may lie above the configured key.
        reach = await self._chain.reach(holder_of(reply.name, reply.rtype), budget)
        if (signers := reach.signers) is None:
            return await self._outside_secure_zones(reply, reach, budget)
        if reply.rtype == rtypes.SIG and reply.answer:
            return reply, reach.lost(Security.INSECURE, resolving.SIGNATURES_ASKED(*subject(reply.name, reply.rtype)))
        try:
            return await (self._denial if reply.is_negative else self._answer)(reply, reach, signers, budget)
        except _Unverifiable as error:
            return reply, reach.lost(Security.INSECURE, *error.findings)
        except BogusError as error:
            if reach.is_experimental and all(finding.code in _UNSIGNED for finding in error.findings):
                finding = legacy.EXPERIMENTAL(*subject(reply.name, reply.rtype), zone=names.to_text(signers.zone))
                return reply, reach.lost(Security.INSECURE, finding)
            return reply, reach.failed(error)

    async def _outside_secure_zones(self, reply: Reply, reach: ZoneTrust, budget: Budget) -> tuple[Reply, ZoneTrust]:
        """RFC 2065 §4.3: a signatory of the boot file needs no zone. What it may sign, it must have signed."""
        rrset = reply.answer[0] if len(reply.answer) == 1 and reply.rtype != rtypes.SIG else None
        entities = self._chain.configured_entities(reply.name, rrset.rtype) if rrset else []
        if rrset is None or not entities or reach.verdict.security is Security.BOGUS:
            return reply, reach
        rrset = await self._source.with_sigs(reply.zone, rrset, budget)
        findings: list[Finding] = []
        for entity in entities:
            try:
                authentic = self._chain.checked(rrset, entity, budget, may_be_expanded=True)
            except BogusError as error:
                findings += error.findings
            else:
                step = Step(*rrset.subject, _signed_by(authentic, entity.zone))
                return structs.replace(reply, answer=(authentic.rrset,), authority=()), _after(
                    ZoneTrust(), [step], None
                )
        return reply, ZoneTrust().failed(BogusError(*findings))

    async def nxts_at_cut(self, name: bytes, budget: Budget) -> list[RRset]:
        """RFC 2065 §5.6: the superzone's NXT and then the subzone's. Empty if the first shows no cut. Raises Error."""
        parent = (await self._chain.reach(names.parent(name), budget)).signers
        upper = await self._source.nxt_at(parent.zone, name, budget) if parent else None
        if parent is None or upper is None or not is_parent_side(Nxt.from_wire(upper.rdatas[0]).types):
            return []
        found = [(await self._chain.authentic(upper, parent, budget)).rrset]
        child = (await self._chain.reach(name, budget)).signers
        if child and child.zone == name and (lower := await self._source.nxt_at(name, name, budget)):
            found.append((await self._chain.authentic(lower, child, budget)).rrset)
        return found

    async def _answer(
        self, reply: Reply, reach: ZoneTrust, signers: Signers, budget: Budget
    ) -> tuple[Reply, ZoneTrust]:
        answer, steps, proofs = [], [], list[RRset]()
        for given in reply.answer:
            if keys := self._chain.as_trusted(given, reach):
                answer.append(keys)
                steps.append(Step(*keys.subject, "the very keys that are trusted"))
                continue
            for rrset, zone in await self._by_zone(given, signers, budget):
                authentic, detail = await self._authentic(rrset, zone, reach, budget)
                if authentic.encloser and zone is not signers:  # The parent's wildcard does not match a known cut.
                    raise BogusError(resolving.WILDCARD_MISUSED(*rrset.subject))
                if authentic.encloser and self._dialect is Dialect.RFC2535:
                    expanded = structs.replace(reply, name=rrset.owner)
                    proofs = (await self._proof(expanded, zone, budget, authentic.encloser)).nxts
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

    async def _authentic(self, rrset: RRset, zone: Signers, reach: ZoneTrust, budget: Budget) -> tuple[Authentic, str]:
        rrset = await self._source.with_sigs(zone.zone, rrset, budget)
        findings: list[Finding] = []
        if zone.own_sigs(rrset).signatures:
            try:
                authentic = self._chain.checked(zone.own_sigs(rrset), zone, budget, may_be_expanded=True)
                return authentic, _signed_by(authentic, zone.zone)
            except BogusError as error:
                findings += error.findings
        keyless = None
        for name in self._entities(rrset, zone):
            try:
                signers, lasts = await self._entity(name, rrset.rtype, zone, reach, budget)
                if signers.own_sigs(rrset).signatures and not signers.can_authenticate:
                    keyless = signers
                authentic = self._chain.checked(only_by(name, rrset), signers, budget, may_be_expanded=True)
            except BogusError as error:
                findings += error.findings
            else:  # RFC 2065 §3.3 and §4.4: it is Authenticated no longer than its signer's KEY.
                trimmed = authentic.rrset.with_ttl(min(authentic.rrset.ttl, lasts))
                return structs.replace(authentic, rrset=trimmed), _signed_by(authentic, name)
        if keyless and any(finding.code in UNVERIFIABLE for finding in findings):
            raise _Unverifiable(keyless.cannot_authenticate(rrset))
        if findings:
            raise BogusError(*findings)
        return self._chain.checked(rrset, zone, budget, may_be_expanded=True), ""  # It says why there is no SIG to try.

    def _entities(self, rrset: RRset, zone: Signers) -> list[bytes]:
        """The signatories that its SIGs name. A host at the apex has the zone's name (RFC 2065 §3.2)."""
        if self._dialect is not Dialect.RFC2065:
            return []
        zones_own = zone.own_sigs(rrset).signatures
        claimed = sorted({signer_of(data) for data in rrset.signatures if data not in zones_own})
        inside = [signer for signer in claimed if names.is_within(signer, zone.zone)]
        return [s for s in inside if entity_scope(s)(rrset.owner, rrset.rtype)][: limits.SIGNATURES_PER_RRSET.value]

    async def _entity(self, name: bytes, rtype: int, zone: Signers, reach: ZoneTrust, budget: Budget) -> _Entity:
        """RFC 2065 §2.3.6 and §4.3: its KEY is in the boot file, or else the zone or its superzone has signed it."""
        for configured in self._chain.configured_entities(name, rtype):
            if configured.zone == name:
                return _Entity(configured, times.MAX_TTL)
        given = await self._source.rrset(zone.zone, name, rtypes.KEY, budget)
        if given is None:
            return _Entity(Signers.of_entity(RRset(name, rtypes.KEY, 0, ())), 0)
        keys = self._chain.as_trusted(given, reach) or (await self._chain.authentic(given, zone, budget)).rrset
        return _Entity(Signers.of_entity(keys), keys.ttl)

    async def _proof(self, reply: Reply, zone: Signers, budget: Budget, encloser: bytes | None = None) -> _Proof:
        """RFC 2065 §8.2: the NXTs that a response omits are fetched. Raises BogusError if none of them will do."""
        failures = []
        async with contextlib.aclosing(self._source.nxt_sets(zone.zone, reply, budget)) as sets:
            async for found in sets:
                checked = [self._chain.checked(rrset, zone, budget, may_be_expanded=True) for rrset in found]
                nxts = [_unexpanded(one) for one in checked]
                try:
                    return _Proof(nxts, denial.prove(zone.zone, nxts, reply, self._dialect, encloser))
                except BogusError as error:
                    failures.append(error)
                    if any(nxt.owner == reply.name for nxt in nxts):  # The name's own NXT has the last word.
                        break
        raise failures[0]

    async def _denial(self, reply: Reply, reach: ZoneTrust, zone: Signers, budget: Budget) -> tuple[Reply, ZoneTrust]:
        authority, proven = await self._proof(reply, zone, budget)
        for soa in (rrset for rrset in reply.authority if (rrset.owner, rrset.rtype) == (zone.zone, rtypes.SOA)):
            with contextlib.suppress(BogusError, IndeterminateError):  # It only says how long the denial lasts.
                soa = await self._source.with_sigs(zone.zone, soa, budget)
                soa = self._chain.checked(soa, zone, budget, may_be_expanded=False).rrset
                authority.insert(0, soa.with_ttl(negative_ttl(soa)))
        kind = Kind.NO_DATA if proven.is_empty_non_terminal else reply.kind
        what = "no such name" if kind is Kind.NO_NAME else "no such record"
        step = Step(*subject(reply.name, reply.rtype), f"{what}, by NXT records of {names.to_text(zone.zone)}")
        return structs.replace(reply, kind=kind, authority=tuple(authority)), _after(reach, [step], proven.doubt)


def _signed_by(authentic: Authentic, signer: bytes) -> str:
    wildcard = f" as {names.to_text(names.wildcard(authentic.encloser))}" if authentic.encloser else ""
    return f"signed by key {authentic.key_tag} of {names.to_text(signer)}{wildcard}"


def _unexpanded(nxt: Authentic) -> RRset:
    """RFC 2065 §5.4: an NXT that was asked for may have been made from a wildcard's, and speaks only as that."""
    return nxt.rrset.with_owner(names.wildcard(nxt.encloser)) if nxt.encloser else nxt.rrset


def _after(reach: ZoneTrust, steps: list[Step], doubt: Finding | None) -> ZoneTrust:
    reach = structs.replace(reach, verdict=Verdict(Security.SECURE, (), (*reach.verdict.chain, *steps)))
    return reach.lost(Security.INSECURE, doubt) if doubt else reach
