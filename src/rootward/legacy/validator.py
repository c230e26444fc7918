"""Judge one reply in a legacy dialect (RFC 2065 §4.3 and §6)."""

import contextlib
from typing import NamedTuple

from msgspec import structs

from rootward import limits
from rootward.findings import legacy, resolving, signing
from rootward.findings.errors import BogusError, Error, IndeterminateError
from rootward.findings.model import Finding
from rootward.legacy import denial
from rootward.legacy.chain import Chain
from rootward.legacy.dialects import Dialect
from rootward.legacy.signatures import UNVERIFIABLE, Signers, entity_scope, only_by, signer_of
from rootward.legacy.source import Source, side_of
from rootward.legacy.zone_trust import ZoneTrust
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
    """The zone has let a signatory sign an RRset, and none of the signatory's keys can authenticate anything here."""


class JudgedReply(NamedTuple):
    """What was checked of a reply, and its verdict and distance."""

    reply: Reply
    trust: ZoneTrust


class _Entity(NamedTuple):
    """A signatory's authenticated keys."""

    signers: Signers
    lifetime: int
    """For how many seconds its KEY stays Authenticated."""


class _Proof(NamedTuple):
    """Authenticated NXT RRsets, and what they prove."""

    nxts: list[RRset]
    proven: Proven


class _ZoneRRset(NamedTuple):
    """An RRset, and the keys of the zone that it belongs to."""

    rrset: RRset
    zone: Signers


class _Authenticated(NamedTuple):
    """An authenticated RRset, and the words that say who signed it."""

    authentic: Authentic
    detail: str


class Validator:
    """Authenticates answers and denials with the keys that the chain of trust gives."""

    def __init__(self, chain: Chain, source: Source, dialect: Dialect) -> None:
        self._chain = chain
        self._source = source
        self._dialect = dialect

    async def judge(self, reply: Reply, budget: Budget) -> JudgedReply:
        """Validate one reply. Raises IndeterminateError and OverBudget."""
        # By the name asked for, not by a DNAME's owner: that may lie above the configured key.
        trust = await self._chain.trust_at(holder_of(reply.name, reply.rtype), budget)
        signers = trust.signers
        if signers is None:
            return await self._outside_secure_zones(reply, trust, budget)
        if reply.rtype == rtypes.SIG and reply.answer:
            finding = resolving.SIGNATURES_ASKED(*subject(reply.name, reply.rtype))
            return JudgedReply(reply, trust.lost(Security.INSECURE, finding))
        try:
            if reply.is_negative:
                return await self._denial(reply, trust, signers, budget)
            return await self._answer(reply, trust, signers, budget)
        except _Unverifiable as error:
            return JudgedReply(reply, trust.lost(Security.INSECURE, *error.findings))
        except BogusError as error:
            if trust.is_experimental and all(finding.code in _UNSIGNED for finding in error.findings):
                finding = legacy.EXPERIMENTAL(*subject(reply.name, reply.rtype), zone=names.to_text(signers.zone))
                return JudgedReply(reply, trust.lost(Security.INSECURE, finding))
            return JudgedReply(reply, trust.failed(error))

    async def _outside_secure_zones(self, reply: Reply, trust: ZoneTrust, budget: Budget) -> JudgedReply:
        """Judge a reply from a zone that has no trusted keys.

        A signatory in the boot file needs no zone (RFC 2065 §4.3). What it may sign, it must have signed.
        """
        if len(reply.answer) != 1 or reply.rtype == rtypes.SIG or trust.verdict.security is Security.BOGUS:
            return JudgedReply(reply, trust)
        rrset = reply.answer[0]
        entities = self._chain.configured_entities(reply.name, rrset.rtype)
        if not entities:
            return JudgedReply(reply, trust)
        rrset = await self._source.with_sigs(reply.zone, rrset, budget)
        findings: list[Finding] = []
        for entity in entities:
            try:
                authentic = self._chain.checked(rrset, entity, budget, may_be_expanded=True)
            except BogusError as error:
                findings += error.findings
            else:
                step = Step(*rrset.subject, _signed_by(authentic, entity.zone))
                checked = structs.replace(reply, answer=(authentic.rrset,), authority=())
                return JudgedReply(checked, _after(ZoneTrust(), [step], None))
        return JudgedReply(reply, ZoneTrust().failed(BogusError(*findings)))

    async def nxts_at_cut(self, name: bytes, budget: Budget) -> list[RRset]:
        """The superzone's NXT at a name and then the subzone's, both authenticated (RFC 2065 §5.6).

        The list is empty if the superzone's NXT shows no zone cut. Raises Error.
        """
        parent = (await self._chain.trust_at(names.parent(name), budget)).signers
        if parent is None:
            return []
        parent_nxt = await self._source.nxt_at(parent.zone, name, budget)
        if parent_nxt is None or not is_parent_side(Nxt.from_wire(parent_nxt.rdatas[0]).types):
            return []
        nxts = [(await self._chain.authentic(parent_nxt, parent, budget)).rrset]
        child = (await self._chain.trust_at(name, budget)).signers
        if child and child.zone == name:
            child_nxt = await self._source.nxt_at(name, name, budget)
            if child_nxt:
                nxts.append((await self._chain.authentic(child_nxt, child, budget)).rrset)
        return nxts

    async def _answer(self, reply: Reply, trust: ZoneTrust, signers: Signers, budget: Budget) -> JudgedReply:
        """Authenticate each RRset of a positive answer. Raises BogusError and _Unverifiable."""
        answer = []
        steps = []
        wildcard_proof: list[RRset] = []
        for received in reply.answer:
            if keys := self._chain.as_trusted(received, trust):
                answer.append(keys)
                steps.append(Step(*keys.subject, "the very keys that are trusted"))
                continue
            for rrset, zone in await self._by_zone(received, signers, budget):
                authentic, detail = await self._authentic(rrset, zone, trust, budget)
                if authentic.encloser and zone is not signers:  # The parent's wildcard does not match a known cut.
                    raise BogusError(resolving.WILDCARD_MISUSED(*rrset.subject))
                if authentic.encloser and self._dialect is Dialect.RFC2535:
                    expanded = structs.replace(reply, name=rrset.owner)
                    wildcard_proof = (await self._proof(expanded, zone, budget, authentic.encloser)).nxts
                answer.append(authentic.rrset)
                steps.append(Step(*rrset.subject, detail))
        checked = structs.replace(reply, answer=tuple(answer), authority=tuple(wildcard_proof))
        return JudgedReply(checked, _after(trust, steps, None))

    async def _by_zone(self, rrset: RRset, own: Signers, budget: Budget) -> list[_ZoneRRset]:
        """Split an RRset by the zone that each part belongs to. At a zone cut, an NXT or a KEY may be the parent's."""
        all_own = [_ZoneRRset(rrset, own)]
        if rrset.owner != own.zone or rrset.rtype not in self._dialect.parent_side_types or rrset.owner == names.ROOT:
            return all_own
        parent = None
        if any(signer_of(data) != own.zone for data in rrset.signatures):
            parent = (await self._chain.trust_at(names.parent(own.zone), budget)).signers
        if rrset.rtype == rtypes.NXT:
            sides = [_ZoneRRset(side_of(zone.zone, rrset), zone) for zone in (parent, own) if zone]
            return [side for side in sides if side.rrset.rdatas] or all_own
        if parent and not only_by(own.zone, rrset).signatures:
            return [_ZoneRRset(rrset, parent)]
        return all_own

    async def _authentic(self, rrset: RRset, zone: Signers, trust: ZoneTrust, budget: Budget) -> _Authenticated:
        """Authenticate one RRset by the zone's keys, or else by a signatory's. Raises BogusError and _Unverifiable."""
        rrset = await self._source.with_sigs(zone.zone, rrset, budget)
        findings: list[Finding] = []
        signed_by_zone = zone.own_sigs(rrset)
        if signed_by_zone.signatures:
            try:
                authentic = self._chain.checked(signed_by_zone, zone, budget, may_be_expanded=True)
                return _Authenticated(authentic, _signed_by(authentic, zone.zone))
            except BogusError as error:
                findings += error.findings
        unverifiable_signer = None
        for name in self._entities(rrset, zone):
            try:
                signers, lifetime = await self._entity(name, rrset.rtype, zone, trust, budget)
                if signers.own_sigs(rrset).signatures and not signers.can_authenticate:
                    unverifiable_signer = signers
                authentic = self._chain.checked(only_by(name, rrset), signers, budget, may_be_expanded=True)
            except BogusError as error:
                findings += error.findings
            else:  # RFC 2065 §3.3 and §4.4: the RRset is Authenticated no longer than its signer's KEY.
                trimmed = authentic.rrset.with_ttl(min(authentic.rrset.ttl, lifetime))
                return _Authenticated(structs.replace(authentic, rrset=trimmed), _signed_by(authentic, name))
        if unverifiable_signer and any(finding.code in UNVERIFIABLE for finding in findings):
            raise _Unverifiable(unverifiable_signer.cannot_authenticate(rrset))
        if findings:
            raise BogusError(*findings)
        # There was no SIG to try. This check raises the error that says why.
        return _Authenticated(self._chain.checked(rrset, zone, budget, may_be_expanded=True), "")

    def _entities(self, rrset: RRset, zone: Signers) -> list[bytes]:
        """The signatories that the RRset's SIGs name. A host at the apex has the zone's name (RFC 2065 §3.2)."""
        if self._dialect is not Dialect.RFC2065:
            return []
        sigs_by_zone = zone.own_sigs(rrset).signatures
        claimed = sorted({signer_of(data) for data in rrset.signatures if data not in sigs_by_zone})
        in_zone = [signer for signer in claimed if names.is_within(signer, zone.zone)]
        entitled = [signer for signer in in_zone if entity_scope(signer)(rrset.owner, rrset.rtype)]
        return entitled[: limits.SIGNATURES_PER_RRSET.value]

    async def _entity(self, name: bytes, rtype: int, zone: Signers, trust: ZoneTrust, budget: Budget) -> _Entity:
        """Get a signatory's keys (RFC 2065 §2.3.6 and §4.3). Raises BogusError.

        Its KEY is in the boot file, or else the zone or its superzone has signed it.
        """
        for configured in self._chain.configured_entities(name, rtype):
            if configured.zone == name:
                return _Entity(configured, times.MAX_TTL)
        fetched = await self._source.rrset(zone.zone, name, rtypes.KEY, budget)
        if fetched is None:
            return _Entity(Signers.of_entity(RRset(name, rtypes.KEY, 0, ())), 0)
        keys = self._chain.as_trusted(fetched, trust)
        if not keys:
            keys = (await self._chain.authentic(fetched, zone, budget)).rrset
        return _Entity(Signers.of_entity(keys), keys.ttl)

    async def _proof(self, reply: Reply, zone: Signers, budget: Budget, encloser: bytes | None = None) -> _Proof:
        """Find the NXTs that prove a denial or, with an `encloser`, that a wildcard applies.

        The NXTs that a response omits are fetched (RFC 2065 §8.2). Raises BogusError if none of them will do.
        """
        failures = []
        async with contextlib.aclosing(self._source.nxt_sets(zone.zone, reply, budget)) as nxt_sets:
            async for candidates in nxt_sets:
                checked = [self._chain.checked(rrset, zone, budget, may_be_expanded=True) for rrset in candidates]
                nxts = [_unexpanded(authentic) for authentic in checked]
                try:
                    return _Proof(nxts, denial.prove(zone.zone, nxts, reply, self._dialect, encloser))
                except BogusError as error:
                    failures.append(error)
                    if any(nxt.owner == reply.name for nxt in nxts):  # The name's own NXT has the last word.
                        break
        raise failures[0]

    async def _denial(self, reply: Reply, trust: ZoneTrust, zone: Signers, budget: Budget) -> JudgedReply:
        """Authenticate an NXDOMAIN or NODATA reply. Raises BogusError."""
        authority, proven = await self._proof(reply, zone, budget)
        for rrset in reply.authority:
            if rrset.owner != zone.zone or rrset.rtype != rtypes.SOA:
                continue
            with contextlib.suppress(BogusError, IndeterminateError):  # The SOA only says how long the denial lasts.
                soa = await self._source.with_sigs(zone.zone, rrset, budget)
                soa = self._chain.checked(soa, zone, budget, may_be_expanded=False).rrset
                authority.insert(0, soa.with_ttl(negative_ttl(soa)))
        kind = Kind.NODATA if proven.is_empty_non_terminal else reply.kind
        what = "no such name" if kind is Kind.NXDOMAIN else "no such record"
        step = Step(*subject(reply.name, reply.rtype), f"{what}, by NXT records of {names.to_text(zone.zone)}")
        checked = structs.replace(reply, kind=kind, authority=tuple(authority))
        return JudgedReply(checked, _after(trust, [step], proven.insecure_reason))


def _signed_by(authentic: Authentic, signer: bytes) -> str:
    """The words that say which key signed an RRset, and as which wildcard."""
    words = f"signed by key {authentic.key_tag} of {names.to_text(signer)}"
    if authentic.encloser:
        words += f" as {names.to_text(names.wildcard(authentic.encloser))}"
    return words


def _unexpanded(nxt: Authentic) -> RRset:
    """An NXT under the name at which it was signed.

    An NXT that was asked for may have been made from a wildcard's NXT, and proves only what that does (RFC 2065 §5.4).
    """
    if nxt.encloser:
        return nxt.rrset.with_owner(names.wildcard(nxt.encloser))
    return nxt.rrset


def _after(trust: ZoneTrust, steps: list[Step], insecure_reason: Finding | None) -> ZoneTrust:
    """Add the steps that authenticated a reply to its zone's chain. An `insecure_reason` makes it Insecure."""
    trust = structs.replace(trust, verdict=Verdict(Security.SECURE, (), (*trust.verdict.chain, *steps)))
    if insecure_reason:
        return trust.lost(Security.INSECURE, insecure_reason)
    return trust
