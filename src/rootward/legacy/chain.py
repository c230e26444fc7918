"""From the configured keys to the zone that holds a name: down, and in RFC 2065 also up (§6.3; draft §5.3)."""

import math
from collections.abc import Iterable, Sequence

from msgspec import Struct, structs

from rootward.cache import Cache
from rootward.dnssec.signatures import label_count
from rootward.findings import legacy as faults
from rootward.findings import resolving, signing
from rootward.findings.errors import BogusError, IndeterminateError
from rootward.findings.model import Finding
from rootward.keys import ds, policy
from rootward.keys.algorithms import ALGORITHMS
from rootward.legacy import key_records
from rootward.legacy.boot import Trusted
from rootward.legacy.dialects import Dialect
from rootward.legacy.signatures import Signers, entity_scope, only_by, state_after
from rootward.legacy.source import Source, side_of
from rootward.resolver.settings import Settings
from rootward.validator.budget import Budget
from rootward.validator.chain import Clock
from rootward.validator.proof import is_parent_side
from rootward.validator.reply import Kind
from rootward.validator.rrsets import Authentic, Authenticator
from rootward.validator.trust import unsupported
from rootward.validator.verdict import Security, Step, Verdict
from rootward.wire import algorithm_numbers, names, rtypes
from rootward.wire.records import ZONE_KEY, Dnskey, Ds, Nxt, Rrsig
from rootward.wire.rrset import RRset, subject

INSECURE_DISTANCE = 512
_POLICY = policy.AlgorithmPolicy("historic", policy.HISTORIC.algorithms | {253, 254}, policy.HISTORIC.fewest_bits, 0)
_LONGEST, _AFTER_FAILURE = 3600, 5
_NO_SIGNED_LINK = (signing.SIGNATURE_MISSING.code, faults.RECORD_UNOBTAINABLE.code)


class ZoneTrust(Struct, frozen=True):
    """How a zone was reached. `signers` is set exactly when the verdict is secure."""

    verdict: Verdict = Verdict(Security.SECURE)
    signers: Signers | None = None
    distance: int = 0
    expires: float = math.inf
    key_rdatas: frozenset[bytes] = frozenset()
    """The whole KEY RRset by which the zone was entered, with the keys that sign nothing."""
    entry: RRset | None = None
    """In RFC 2065, that KEY RRset with the SIG by which it was believed."""
    unfetched: tuple[Finding, ...] = ()
    """Why the zone's own KEY RRset, which may have more keys than the configured ones, could not be had."""

    @property
    def is_experimental(self) -> bool:
        return self.signers is not None and self.signers.is_experimental

    def lost(self, security: Security, *findings: Finding) -> "ZoneTrust":
        distance = self.distance + INSECURE_DISTANCE
        return ZoneTrust(Verdict(security, findings, self.verdict.chain), None, distance, self.expires)

    def failed(self, error: BogusError | IndeterminateError) -> "ZoneTrust":
        """RFC 2065 §6: what could not be checked is Pending, and not Bad."""
        if isinstance(error, IndeterminateError):
            return self.lost(Security.INDETERMINATE, *error.findings)
        if self.unfetched and any(finding.code == signing.SIGNATURE_KEY_UNKNOWN.code for finding in error.findings):
            return self.lost(Security.INDETERMINATE, *self.unfetched)
        return self.lost(state_after(error.findings), *error.findings)

    def after(self, rrset: RRset, detail: str, now: int, zones: int = 1) -> "ZoneTrust":
        verdict = structs.replace(self.verdict, chain=(*self.verdict.chain, Step(*rrset.subject, detail)))
        expires = min(self.expires, now + rrset.ttl)
        return structs.replace(self, verdict=verdict, distance=self.distance + zones, expires=expires)


def _nearest(reaches: Iterable[ZoneTrust]) -> ZoneTrust:
    """A path that is broken may have been broken by an attacker, so it outweighs one that ends insecure."""
    return min(reaches, key=lambda one: (one.signers is None, one.verdict.is_usable, one.distance))


class Chain:
    """It never needs proof that a name is no cut: without the child's keys, only the parent's SIGs are believed."""

    def __init__(self, trusted: Trusted, dialect: Dialect, source: Source, settings: Settings, clock: Clock) -> None:
        self._trusted, self._dialect, self._source, self._clock = trusted, dialect, source, clock
        self._insecure = settings.insecure
        self._authenticator = Authenticator(_POLICY, settings.clock_skew)
        self._zone_keys = {name: keys for name, keys in trusted.keys.items() if not self._are_signatories(keys)}
        self._configured = self._zone_keys.keys() | trusted.digests.keys() | {r.owner for r in trusted.certificates}
        self._known: Cache[bytes, ZoneTrust] = Cache(settings.cache_size * 15 // 100)

    def _are_signatories(self, keys: list[Dnskey]) -> bool:
        return self._dialect is Dialect.RFC2065 and all(map(key_records.is_signatory, keys))

    @property
    def memory(self) -> int:
        return self._known.size

    def configured_entities(self, name: bytes, rtype: int) -> list[Signers]:
        """RFC 2065 §4.3: the signatories of the boot file that may sign this."""
        if self._dialect is not Dialect.RFC2065:
            return []
        entities = (
            Signers.of_entity(RRset(owner, rtypes.KEY, 0, tuple(key.to_wire() for key in keys)))
            for owner, keys in self._trusted.keys.items()
            if entity_scope(owner)(name, rtype)
        )
        return [signers for signers in entities if signers.can_authenticate]

    async def reach(self, name: bytes, budget: Budget) -> ZoneTrust:
        """The zone that holds the name. Raises OverBudget."""
        if (known := self._known.get(name)) and self._clock() < known.expires:
            return known
        reach = await self._find(name, budget)
        lasts = _LONGEST if reach.verdict.is_usable else _AFTER_FAILURE
        reach = structs.replace(reach, expires=min(reach.expires, self._clock() + lasts))
        self._known.put(name, reach, 2000 + reach.verdict.memory)
        return reach

    async def _find(self, name: bytes, budget: Budget) -> ZoneTrust:
        if self._clock() < (end := self._insecure.get(name, 0)):
            return ZoneTrust(expires=end).lost(Security.INSECURE, resolving.NEGATIVE_ANCHOR(names.to_text(name)))
        if name in self._configured:
            return await self._start(name, budget)
        paths = []
        has_start_above = any(names.is_below(name, start) for start in self._configured)
        climbers = [s for s in self._configured if names.is_below(s, name) and self._dialect is Dialect.RFC2065]
        for start in sorted(climbers):
            if (path := await self._climb(start, name, budget)) and (path.signers or not has_start_above):
                paths.append(path)
        may_descend = has_start_above or (self._dialect is Dialect.RFC2065 and self._configured and not paths)
        is_below_insecure = any(names.is_below(name, top) for top in self._insecure)
        if (may_descend or is_below_insecure) and name != names.ROOT:
            paths.append(await self._descend(await self.reach(names.parent(name), budget), name, budget))
        if paths:
            return _nearest(paths)
        if climbers:
            zone = names.to_text(min(climbers, key=len))
            return ZoneTrust().lost(Security.INDETERMINATE, faults.SUPERZONE_UNKNOWN(zone=zone))
        return ZoneTrust().lost(Security.INSECURE, resolving.NO_ANCHOR(names.to_text(name)))

    async def _start(self, zone: bytes, budget: Budget) -> ZoneTrust:
        """RFC 2065 §6.3: what the boot file gives is at distance 0."""
        try:
            if zone in self._zone_keys:
                step = Step(*subject(zone, rtypes.KEY), "configured")
                start = ZoneTrust(Verdict(Security.SECURE, (), (step,)))
                return await self._with_own_keys(
                    self._enter(start, zone, self._zone_keys[zone], "The boot file"), budget
                )
            if zone in self._trusted.digests:
                return await self._enter_by_ds(
                    ZoneTrust(), zone, self._trusted.digests[zone], "the trust anchor", budget
                )
            return self._by_certificate(zone, budget)
        except (BogusError, IndeterminateError) as error:
            return ZoneTrust().failed(error)

    async def _with_own_keys(self, reach: ZoneTrust, budget: Budget) -> ZoneTrust:
        """A configured key is enough by itself. If it signs the zone's KEY RRset, the others there count too."""
        given = reach.signers
        if given is None:
            return reach
        try:
            rrset = await self._source.rrset(given.zone, given.zone, rtypes.KEY, budget)
            if rrset is None:
                return reach
            rrset = (await self.authentic(rrset, given, budget)).rrset
        except BogusError:
            return reach
        except IndeterminateError as error:
            return structs.replace(reach, expires=self._clock() + _AFTER_FAILURE, unfetched=tuple(error.findings))
        keys = dict.fromkeys([*given.keys, *map(Dnskey.from_wire, rrset.rdatas)])
        signers = Signers.of_zone(given.zone, keys, self._dialect)
        expires = self._clock() + rrset.ttl
        return structs.replace(reach, signers=signers, expires=expires, key_rdatas=frozenset(rrset.rdatas))

    def _by_certificate(self, zone: bytes, budget: Budget) -> ZoneTrust:
        findings: list[Finding] = []
        for rrset in (rrset for rrset in self._trusted.certificates if rrset.owner == zone):
            for signer, keys in self._trusted.keys.items():
                if (signed := only_by(signer, rrset.with_ttl(rrset.ttl or _LONGEST))).signatures:
                    signers = Signers.of_zone(signer, keys, self._dialect).certifying(zone)
                    try:
                        authentic = self.checked(signed, signers, budget, may_be_expanded=False)
                        return self._enter_by_key(ZoneTrust(), authentic, signer)
                    except BogusError as error:
                        findings += error.findings
        raise BogusError(*findings or [signing.SIGNATURE_MISSING(*subject(zone, rtypes.KEY), zone="its key file")])

    async def _climb(self, start: bytes, goal: bytes, budget: Budget) -> ZoneTrust | None:
        """Each zone's servers give the superzone's KEY, signed by that zone. None if the goal is not got to."""
        reach, is_there = await self.reach(start, budget), False
        for name in reversed([goal, *names.descent(goal, start)[:-1]]):
            if (signers := reach.signers) is None:
                return None
            try:
                rrset = await self._source.rrset(signers.zone, name, rtypes.KEY, budget)
                is_there = bool(rrset and only_by(signers.zone, rrset).signatures)
                if rrset and is_there:
                    authentic = await self.authentic(rrset, signers.certifying(name), budget)
                    reach = self._enter_by_key(reach, authentic, signers.zone)
            except IndeterminateError:
                is_there = False
            except BogusError as error:
                return reach.failed(error)
        return reach if is_there else None

    async def _descend(self, above: ZoneTrust, name: bytes, budget: Budget) -> ZoneTrust:
        if above.signers is None:
            return above
        try:
            step = self._by_key if self._dialect is Dialect.RFC2065 else self._by_ds
            return await step(above, above.signers, name, budget)
        except (BogusError, IndeterminateError) as error:
            if above.is_experimental and error.findings[0].code in _NO_SIGNED_LINK:
                zone = names.to_text(above.signers.zone)
                return above.lost(Security.INSECURE, faults.EXPERIMENTAL(*subject(name, rtypes.KEY), zone=zone))
            return above.failed(error)

    async def _by_key(self, above: ZoneTrust, parent: Signers, name: bytes, budget: Budget) -> ZoneTrust:
        rrset = await self._source.key_in_superzone(parent.zone, name, budget)
        keys = [Dnskey.from_wire(data) for data in rrset.rdatas] if rrset else []
        if not rrset or not any(map(key_records.speaks_for_zone, keys)):
            return above
        has_zone_flag = any(key.flags & ZONE_KEY for key in keys)
        if not has_zone_flag and not await self._is_cut(parent, rrset, budget):
            return above
        return self._enter_by_key(above, await self.authentic(rrset, parent, budget), parent.zone)

    async def _is_cut(self, parent: Signers, keys: RRset, budget: Budget) -> bool:
        """A plain no-key KEY may be at any name, or come from a wildcard. Only the NXT tells that it is a subzone's."""
        if any(Rrsig.from_wire(data).labels < label_count(keys.owner) for data in keys.signatures):
            return False
        nxt = await self._source.nxt_at(parent.zone, keys.owner, budget)
        if nxt is None or not is_parent_side(Nxt.from_wire(nxt.rdatas[0]).types):
            return False
        await self.authentic(nxt, parent, budget)
        return True

    async def _by_ds(self, above: ZoneTrust, parent: Signers, name: bytes, budget: Budget) -> ZoneTrust:
        reply = await self._source.ask(parent.zone, name, rtypes.DS, budget)
        zone, now = names.to_text(parent.zone), int(self._clock())
        if reply and reply.kind is Kind.ANSWER:
            authentic = await self.authentic(reply.answer[0], parent, budget)
            reach = above.after(authentic.rrset, f"signed by key {authentic.key_tag} of {zone}", now)
            return await self._enter_by_ds(
                reach, name, [Ds.from_wire(d) for d in authentic.rrset.rdatas], "the DS", budget
            )
        if reply is None or reply.kind is not Kind.NO_DATA:
            return above
        given = [side_of(parent.zone, r) for r in reply.authority if (r.owner, r.rtype) == (name, rtypes.NXT)]
        nxt = given[0] if given else await self._source.nxt_at(parent.zone, name, budget)
        types = Nxt.from_wire(nxt.rdatas[0]).types if nxt and nxt.rdatas else frozenset()
        if nxt is None or not is_parent_side(types) or rtypes.DS in types:
            return above
        reach = above.after((await self.authentic(nxt, parent, budget)).rrset, f"lists no DS; signed by {zone}", now)
        return reach.lost(Security.INSECURE, resolving.UNSIGNED_DELEGATION(*subject(name, rtypes.DS), parent=zone))

    async def _enter_by_ds(
        self, above: ZoneTrust, zone: bytes, records: Sequence[Ds], source: str, budget: Budget
    ) -> ZoneTrust:
        """Draft §5.3: a key that a DS names must have signed the KEY RRset."""
        if not (usable := [r for r in records if r.algorithm in ALGORITHMS and r.digest_type in ds.DIGESTS]):
            return above.lost(Security.INSECURE, unsupported(zone, records, policy.HISTORIC))
        rrset = await self._source.rrset(zone, zone, rtypes.KEY, budget)
        keys = [Dnskey.from_wire(data) for data in rrset.rdatas] if rrset else []
        named = [key for key in keys if any(ds.ds_matches(record, zone, key) for record in usable)]
        if not rrset or not named:
            found = ", ".join(str(key.tag) for key in keys) or "it has none"
            raise BogusError(faults.KEY_NOT_TRUSTED(*subject(zone, rtypes.KEY), found=found))
        authentic = await self.authentic(rrset, Signers.of_zone(zone, named, self._dialect), budget)
        detail = f"signed by key {authentic.key_tag}, which matches {source}"
        return self._enter(above.after(authentic.rrset, detail, int(self._clock()), 0), zone, keys, source)

    def _enter_by_key(self, above: ZoneTrust, authentic: Authentic, signer: bytes) -> ZoneTrust:
        rrset, source = authentic.rrset, names.to_text(signer)
        reach = above.after(rrset, f"signed by key {authentic.key_tag} of {source}", int(self._clock()))
        entered = self._enter(reach, rrset.owner, [Dnskey.from_wire(data) for data in rrset.rdatas], source)
        return structs.replace(entered, entry=rrset)

    def _enter(self, reach: ZoneTrust, zone: bytes, keys: list[Dnskey], source: str) -> ZoneTrust:
        signers, where = Signers.of_zone(zone, keys, self._dialect), subject(zone, rtypes.KEY)
        if not signers.keys:
            if any(map(key_records.denies_zone_key, keys)):
                return reach.lost(Security.INSECURE, faults.NO_KEY(*where, source=source))
            raise BogusError(faults.APEX_KEY_MISSING(*where, dialect=self._dialect))
        if not signers.can_authenticate:
            listed = ", ".join(sorted({algorithm_numbers.to_text(key.algorithm) for key in signers.keys}))
            finding = resolving.ALGORITHM_UNSUPPORTED(*where, algorithms=listed, policy=_POLICY.name)
            return reach.lost(Security.INSECURE, finding)
        rdatas = frozenset(key.to_wire() for key in keys)
        return structs.replace(reach, signers=signers, key_rdatas=rdatas, unfetched=())

    def as_trusted(self, rrset: RRset, reach: ZoneTrust) -> RRset | None:
        """A zone's KEY RRset needs no SIG if it is the very one that is trusted, and lasts no longer than that."""
        is_zones = reach.signers and (rrset.owner, rrset.rtype) == (reach.signers.zone, rtypes.KEY)
        if not is_zones or frozenset(rrset.rdatas) != reach.key_rdatas:
            return None
        return rrset.with_ttl(min(rrset.ttl, max(int(reach.expires - self._clock()), 0)))

    async def authentic(self, rrset: RRset, signers: Signers, budget: Budget) -> Authentic:
        signed = only_by(signers.zone, await self._source.with_sigs(signers.zone, rrset, budget, by_zone=True))
        return self.checked(signed, signers, budget, may_be_expanded=False)

    def checked(self, rrset: RRset, signers: Signers, budget: Budget, *, may_be_expanded: bool) -> Authentic:
        """Its TTL is trimmed to its SIG (RFC 2065 §4.4). Raises BogusError."""
        check = self._authenticator.authenticate_answer if may_be_expanded else self._authenticator.authenticate_exactly
        return check(rrset, signers, int(self._clock()), budget)
