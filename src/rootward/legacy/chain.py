"""Follow the chain of trust from the configured keys to the zone that holds a name (RFC 2065 §6.3; draft §5.3).

The chain leads down through delegations. In RFC 2065 it can also lead up, since a zone may sign its superzone's KEY.
"""

from collections.abc import Sequence

from msgspec import structs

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
from rootward.legacy.signatures import Signers, entity_scope, only_by
from rootward.legacy.source import Source, side_of
from rootward.legacy.zone_trust import ZoneTrust, best_path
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

_POLICY = policy.AlgorithmPolicy("historic", policy.HISTORIC.algorithms | {253, 254}, policy.HISTORIC.min_bits, 0)
_MAX_CACHE_SECONDS = 3600
_FAILURE_CACHE_SECONDS = 5
_CACHE_ENTRY_SIZE = 2000
"""An estimate of the bytes that a `ZoneTrust` takes, besides its verdict."""
_NO_SIGNED_DELEGATION = (signing.SIGNATURE_MISSING.code, faults.RECORD_UNOBTAINABLE.code)


class Chain:
    """Finds and caches the trust in each name's zone.

    It never needs proof that a name is not a zone cut: without a child's keys, only the parent's SIGs are believed.
    """

    def __init__(self, trusted: Trusted, dialect: Dialect, source: Source, settings: Settings, clock: Clock) -> None:
        self._trusted = trusted
        self._dialect = dialect
        self._source = source
        self._clock = clock
        self._negative_anchors = settings.insecure
        self._authenticator = Authenticator(_POLICY, settings.clock_skew)
        self._zone_keys = {name: keys for name, keys in trusted.keys.items() if not self._are_signatories(keys)}
        certified_zones = {rrset.owner for rrset in trusted.certificates}
        self._anchored_zones = self._zone_keys.keys() | trusted.digests.keys() | certified_zones
        self._cache: Cache[bytes, ZoneTrust] = Cache(settings.cache_size * 15 // 100)

    def _are_signatories(self, keys: list[Dnskey]) -> bool:
        return self._dialect is Dialect.RFC2065 and all(map(key_records.is_signatory, keys))

    @property
    def memory(self) -> int:
        return self._cache.size

    def configured_entities(self, name: bytes, rtype: int) -> list[Signers]:
        """The signatories in the boot file that may sign the RRset of this name and type (RFC 2065 §4.3)."""
        if self._dialect is not Dialect.RFC2065:
            return []
        entities = []
        for owner, keys in self._trusted.keys.items():
            if entity_scope(owner)(name, rtype):
                rrset = RRset(owner, rtypes.KEY, 0, tuple(key.to_wire() for key in keys))
                entities.append(Signers.of_entity(rrset))
        return [signers for signers in entities if signers.can_authenticate]

    async def trust_at(self, name: bytes, budget: Budget) -> ZoneTrust:
        """The trust in the zone that holds the name, from the cache if it is there. Raises OverBudget."""
        cached = self._cache.get(name)
        if cached and self._clock() < cached.expires:
            return cached
        trust = await self._find(name, budget)
        lifetime = _MAX_CACHE_SECONDS if trust.verdict.is_usable else _FAILURE_CACHE_SECONDS
        trust = structs.replace(trust, expires=min(trust.expires, self._clock() + lifetime))
        self._cache.put(name, trust, _CACHE_ENTRY_SIZE + trust.verdict.memory)
        return trust

    async def _find(self, name: bytes, budget: Budget) -> ZoneTrust:
        """Try each path to the name, up from the anchors below it and down from its parent, and take the best."""
        insecure_until = self._negative_anchors.get(name, 0)
        if self._clock() < insecure_until:
            finding = resolving.NEGATIVE_ANCHOR(names.to_text(name))
            return ZoneTrust(expires=insecure_until).lost(Security.INSECURE, finding)
        if name in self._anchored_zones:
            return await self._start(name, budget)

        can_climb = self._dialect is Dialect.RFC2065
        has_anchor_above = any(names.is_below(name, zone) for zone in self._anchored_zones)
        anchors_below = [zone for zone in self._anchored_zones if can_climb and names.is_below(zone, name)]
        paths = []
        for start in sorted(anchors_below):
            path = await self._climb(start, name, budget)
            if path and (path.signers or not has_anchor_above):
                paths.append(path)

        # With no anchor above, a climb from another anchor may still get to an ancestor of the name.
        may_descend = has_anchor_above or (can_climb and self._anchored_zones and not paths)
        is_below_negative_anchor = any(names.is_below(name, zone) for zone in self._negative_anchors)
        if (may_descend or is_below_negative_anchor) and name != names.ROOT:
            above = await self.trust_at(names.parent(name), budget)
            paths.append(await self._descend(above, name, budget))

        if paths:
            return best_path(paths)
        if anchors_below:
            highest_anchor = names.to_text(min(anchors_below, key=len))
            return ZoneTrust().lost(Security.INDETERMINATE, faults.SUPERZONE_UNKNOWN(zone=highest_anchor))
        return ZoneTrust().lost(Security.INSECURE, resolving.NO_ANCHOR(names.to_text(name)))

    async def _start(self, zone: bytes, budget: Budget) -> ZoneTrust:
        """Enter a zone by its own trust anchor. What the boot file gives is at distance 0 (RFC 2065 §6.3)."""
        try:
            if zone in self._zone_keys:
                step = Step(*subject(zone, rtypes.KEY), "configured")
                start = ZoneTrust(Verdict(Security.SECURE, (), (step,)))
                trust = self._enter(start, zone, self._zone_keys[zone], "The boot file")
                return await self._with_own_keys(trust, budget)
            if zone in self._trusted.digests:
                records = self._trusted.digests[zone]
                return await self._enter_by_ds(ZoneTrust(), zone, records, "the trust anchor", budget)
            return self._by_certificate(zone, budget)
        except (BogusError, IndeterminateError) as error:
            return ZoneTrust().failed(error)

    async def _with_own_keys(self, trust: ZoneTrust, budget: Budget) -> ZoneTrust:
        """Add the keys in the zone's KEY RRset, if a configured key signs it. A configured key is enough by itself."""
        configured = trust.signers
        if configured is None:
            return trust
        zone = configured.zone
        try:
            rrset = await self._source.rrset(zone, zone, rtypes.KEY, budget)
            if rrset is None:
                return trust
            rrset = (await self.authentic(rrset, configured, budget)).rrset
        except BogusError:
            return trust
        except IndeterminateError as error:
            expires = self._clock() + _FAILURE_CACHE_SECONDS
            return structs.replace(trust, expires=expires, key_fetch_failures=tuple(error.findings))
        keys = dict.fromkeys([*configured.keys, *_keys_of(rrset)])
        signers = Signers.of_zone(zone, keys, self._dialect)
        expires = self._clock() + rrset.ttl
        return structs.replace(trust, signers=signers, expires=expires, key_rdatas=frozenset(rrset.rdatas))

    def _by_certificate(self, zone: bytes, budget: Budget) -> ZoneTrust:
        """Enter a zone by a KEY RRset from a key file, which a configured key must have signed. Raises BogusError."""
        findings: list[Finding] = []
        for rrset in self._trusted.certificates:
            if rrset.owner != zone:
                continue
            for signer, keys in self._trusted.keys.items():
                signed = only_by(signer, rrset.with_ttl(rrset.ttl or _MAX_CACHE_SECONDS))
                if not signed.signatures:
                    continue
                signers = Signers.of_zone(signer, keys, self._dialect).certifying(zone)
                try:
                    authentic = self.checked(signed, signers, budget, may_be_expanded=False)
                    return self._enter_by_key(ZoneTrust(), authentic, signer)
                except BogusError as error:
                    findings += error.findings
        if not findings:
            findings.append(signing.SIGNATURE_MISSING(*subject(zone, rtypes.KEY), zone="its key file"))
        raise BogusError(*findings)

    async def _climb(self, start: bytes, goal: bytes, budget: Budget) -> ZoneTrust | None:
        """Follow the chain up from an anchored zone to its ancestor `goal`. None if the chain does not get there.

        Each zone's servers give the superzone's KEY, signed by that zone.
        """
        trust = await self.trust_at(start, budget)
        is_entered = False
        ancestors = [goal, *names.descent(goal, start)[:-1]]
        for name in reversed(ancestors):
            signers = trust.signers
            if signers is None:
                return None
            try:
                rrset = await self._source.rrset(signers.zone, name, rtypes.KEY, budget)
                is_entered = bool(rrset and only_by(signers.zone, rrset).signatures)
                if rrset and is_entered:
                    authentic = await self.authentic(rrset, signers.certifying(name), budget)
                    trust = self._enter_by_key(trust, authentic, signers.zone)
            except IndeterminateError:
                is_entered = False
            except BogusError as error:
                return trust.failed(error)
        return trust if is_entered else None

    async def _descend(self, above: ZoneTrust, name: bytes, budget: Budget) -> ZoneTrust:
        """Go down one label. Gives `above` again unless the name proves to be a zone cut."""
        if above.signers is None:
            return above
        try:
            if self._dialect is Dialect.RFC2065:
                return await self._by_key(above, above.signers, name, budget)
            return await self._by_ds(above, above.signers, name, budget)
        except (BogusError, IndeterminateError) as error:
            if above.is_experimental and error.findings[0].code in _NO_SIGNED_DELEGATION:
                zone = names.to_text(above.signers.zone)
                return above.lost(Security.INSECURE, faults.EXPERIMENTAL(*subject(name, rtypes.KEY), zone=zone))
            return above.failed(error)

    async def _by_key(self, above: ZoneTrust, parent: Signers, name: bytes, budget: Budget) -> ZoneTrust:
        """RFC 2065's step down: the superzone signs the subzone's KEY, or a KEY that says that it has none."""
        rrset = await self._source.key_in_superzone(parent.zone, name, budget)
        if not rrset:
            return above
        keys = _keys_of(rrset)
        if not any(map(key_records.is_zone_key_or_denial, keys)):
            return above
        has_zone_flag = any(key.flags & ZONE_KEY for key in keys)
        if not has_zone_flag and not await self._is_cut(parent, rrset, budget):
            return above
        authentic = await self.authentic(rrset, parent, budget)
        return self._enter_by_key(above, authentic, parent.zone)

    async def _is_cut(self, parent: Signers, keys: RRset, budget: Budget) -> bool:
        """Whether a no-key KEY without the zone flag is at a zone cut.

        Such a KEY may be at any name, or come from a wildcard. Only the NXT tells that it is a subzone's.
        """
        is_from_wildcard = any(Rrsig.from_wire(data).labels < label_count(keys.owner) for data in keys.signatures)
        if is_from_wildcard:
            return False
        nxt = await self._source.nxt_at(parent.zone, keys.owner, budget)
        if nxt is None or not is_parent_side(Nxt.from_wire(nxt.rdatas[0]).types):
            return False
        await self.authentic(nxt, parent, budget)
        return True

    async def _by_ds(self, above: ZoneTrust, parent: Signers, name: bytes, budget: Budget) -> ZoneTrust:
        """The draft's step down: the parent signs a DS, or an NXT that shows a delegation without a DS."""
        reply = await self._source.ask(parent.zone, name, rtypes.DS, budget)
        zone = names.to_text(parent.zone)
        now = int(self._clock())
        if reply and reply.kind is Kind.ANSWER:
            authentic = await self.authentic(reply.answer[0], parent, budget)
            trust = above.after(authentic.rrset, f"signed by key {authentic.key_tag} of {zone}", now)
            records = [Ds.from_wire(data) for data in authentic.rrset.rdatas]
            return await self._enter_by_ds(trust, name, records, "the DS", budget)
        if reply is None or reply.kind is not Kind.NODATA:
            return above
        nxt = await self._parent_nxt(parent.zone, name, reply.authority, budget)
        if nxt is None or not nxt.rdatas:
            return above
        types = Nxt.from_wire(nxt.rdatas[0]).types
        if not is_parent_side(types) or rtypes.DS in types:
            return above
        authentic = await self.authentic(nxt, parent, budget)
        trust = above.after(authentic.rrset, f"lists no DS; signed by {zone}", now)
        return trust.lost(Security.INSECURE, resolving.UNSIGNED_DELEGATION(*subject(name, rtypes.DS), parent=zone))

    async def _parent_nxt(self, parent: bytes, name: bytes, authority: Sequence[RRset], budget: Budget) -> RRset | None:
        """The parent zone's NXT at a name, unchecked: from a reply's authority section, or else asked for."""
        for rrset in authority:
            if rrset.owner == name and rrset.rtype == rtypes.NXT:
                return side_of(parent, rrset)
        return await self._source.nxt_at(parent, name, budget)

    async def _enter_by_ds(
        self, above: ZoneTrust, zone: bytes, records: Sequence[Ds], source: str, budget: Budget
    ) -> ZoneTrust:
        """Enter a zone by its DS records: a key that a DS names must have signed the KEY RRset (draft §5.3)."""
        usable = [record for record in records if record.algorithm in ALGORITHMS and record.digest_type in ds.DIGESTS]
        if not usable:
            return above.lost(Security.INSECURE, unsupported(zone, records, policy.HISTORIC))
        rrset = await self._source.rrset(zone, zone, rtypes.KEY, budget)
        keys = _keys_of(rrset) if rrset else []
        named = [key for key in keys if any(ds.ds_matches(record, zone, key) for record in usable)]
        if not rrset or not named:
            tags = ", ".join(str(key.tag) for key in keys) or "it has none"
            raise BogusError(faults.KEY_NOT_TRUSTED(*subject(zone, rtypes.KEY), found=tags))
        authentic = await self.authentic(rrset, Signers.of_zone(zone, named, self._dialect), budget)
        detail = f"signed by key {authentic.key_tag}, which matches {source}"
        trust = above.after(authentic.rrset, detail, int(self._clock()), zones=0)
        return self._enter(trust, zone, keys, source)

    def _enter_by_key(self, previous: ZoneTrust, authentic: Authentic, signer: bytes) -> ZoneTrust:
        """Enter a zone by its KEY RRset, which the previous zone in the chain has signed."""
        rrset = authentic.rrset
        source = names.to_text(signer)
        trust = previous.after(rrset, f"signed by key {authentic.key_tag} of {source}", int(self._clock()))
        trust = self._enter(trust, rrset.owner, _keys_of(rrset), source)
        return structs.replace(trust, entry_keys=rrset)

    def _enter(self, trust: ZoneTrust, zone: bytes, keys: list[Dnskey], source: str) -> ZoneTrust:
        """Make these authenticated KEYs the zone's signers. They may instead show that the zone is Insecure.

        `source` names who gave the keys, for findings. Raises BogusError.
        """
        signers = Signers.of_zone(zone, keys, self._dialect)
        where = subject(zone, rtypes.KEY)
        if not signers.keys:
            if any(map(key_records.denies_zone_key, keys)):
                return trust.lost(Security.INSECURE, faults.NO_KEY(*where, source=source))
            raise BogusError(faults.APEX_KEY_MISSING(*where, dialect=self._dialect))
        if not signers.can_authenticate:
            algorithms = ", ".join(sorted({algorithm_numbers.to_text(key.algorithm) for key in signers.keys}))
            finding = resolving.ALGORITHM_UNSUPPORTED(*where, algorithms=algorithms, policy=_POLICY.name)
            return trust.lost(Security.INSECURE, finding)
        rdatas = frozenset(key.to_wire() for key in keys)
        return structs.replace(trust, signers=signers, key_rdatas=rdatas, key_fetch_failures=())

    def as_trusted(self, rrset: RRset, trust: ZoneTrust) -> RRset | None:
        """The RRset, if it is the very KEY RRset by which the zone is trusted, and otherwise None.

        Such an RRset needs no SIG. Its TTL is cut to the time for which the trust lasts.
        """
        is_zone_key_rrset = trust.signers and rrset.owner == trust.signers.zone and rrset.rtype == rtypes.KEY
        if not is_zone_key_rrset or frozenset(rrset.rdatas) != trust.key_rdatas:
            return None
        return trust.cap_ttl(rrset, self._clock())

    async def authentic(self, rrset: RRset, signers: Signers, budget: Budget) -> Authentic:
        """Authenticate an RRset that no wildcard may have made, and fetch the zone's SIGs first if it lacks them."""
        rrset = await self._source.with_sigs(signers.zone, rrset, budget, by_zone=True)
        return self.checked(only_by(signers.zone, rrset), signers, budget, may_be_expanded=False)

    def checked(self, rrset: RRset, signers: Signers, budget: Budget, *, may_be_expanded: bool) -> Authentic:
        """Authenticate an RRset by the SIGs that it has, and cut its TTL to theirs (RFC 2065 §4.4).

        `may_be_expanded` allows an RRset that was made from a wildcard. Raises BogusError.
        """
        now = int(self._clock())
        if may_be_expanded:
            return self._authenticator.authenticate_answer(rrset, signers, now, budget)
        return self._authenticator.authenticate_exactly(rrset, signers, now, budget)


def _keys_of(rrset: RRset) -> list[Dnskey]:
    return [Dnskey.from_wire(data) for data in rrset.rdatas]
