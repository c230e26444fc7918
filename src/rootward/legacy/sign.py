"""Sign a zone in a legacy dialect (RFC 2065 §4, §5 and §7.2; draft §3 to §5)."""

from collections.abc import Sequence

from rootward.findings import signing
from rootward.findings.errors import ZoneError
from rootward.findings.model import FindingLog
from rootward.keys.key import Key
from rootward.legacy import key_records, keyring, signatures, survey
from rootward.legacy.dialects import Dialect, keys_in
from rootward.legacy.record_rules import misfits
from rootward.legacy.survey import Entry
from rootward.legacy.verify import verify_zone
from rootward.signer.settings import DNSKEY_TTL, Settings, Timing
from rootward.signer.sign import Outcome
from rootward.wire import names, rtypes
from rootward.wire.records import ZONE_KEY, Dnskey
from rootward.wire.rrset import RRset, distinct, negative_ttl, with_serial
from rootward.zone.nodes import Node, NodeTable, pack, unpack
from rootward.zone.zone import Zone

_MADE_BY_SIGNING = {
    rtypes.NXT,
    rtypes.NSEC,
    rtypes.DNSKEY,
    rtypes.NSEC3PARAM,
    rtypes.CDS,
    rtypes.CDNSKEY,
    rtypes.ZONEMD,
}


def sign_zone(
    zone: Zone,
    keys: Sequence[Key],
    dialect: Dialect,
    settings: Settings,
    previous: Zone | None = None,
    *,
    hides_names: bool = False,
    key_source: str = "the list of keys",
) -> Outcome:
    """A key that is not the zone's signs what its signatory authority covers. Raises ZoneError and ValueError."""
    timing, apex = settings.timing, zone.apex.lower()
    if settings.nsec3 or settings.opt_out or settings.zonemd or (hides_names and dialect is not Dialect.RFC2065):
        raise ValueError("a dialect has no NSEC3 and no ZONEMD, and only rfc2065 can hide names")
    own = [keyring.as_published(key, dialect) for key in keys if key.owner == apex and key.dnskey.flags & ZONE_KEY]
    active = [key for key in own if key.secret is not None and key.is_active(timing.now)]
    dnskeys = [*zone.apex_rdatas(rtypes.DNSKEY), *(previous.apex_rdatas(rtypes.DNSKEY) if previous else ())]
    if shared := list(keyring.modern_keys(keys, map(Dnskey.from_wire, dnskeys))):
        raise ZoneError(*shared)
    serial = settings.serial_for(zone.serial, previous.serial if previous else None)
    entries = survey.entries(_prepared(zone, own, serial, timing.now, hides_names), dialect)
    problems = [*keyring.missing_private_keys(zone, previous, keys, key_source), *misfits(entries, dialect)]
    problems += keyring.oversized_keys(active, dialect)
    if not active:
        problems.append(signing.NO_SIGNING_KEY(zone.origin, "KEY", cause="No zone key can sign now", fix="give one."))
    if problems:
        raise ZoneError(*FindingLog(problems).folded())
    signer = _Signer(active, dialect, timing)
    if dialect is Dialect.RFC2065:
        signer.admit(entries, keys)
    signer.sign(entries)
    table = NodeTable([entry.key for entry in entries], [pack(signatures.detached(entry.node)) for entry in entries])
    signed = Zone(zone.apex, table, NodeTable([], []), zone.findings)
    report = verify_zone(signed, dialect, timing.now)
    if not report.ok:
        raise ZoneError(*report.findings)
    warnings = [*report.findings, *keyring.aged_keys(active, timing.now)]
    return Outcome(signed, active, report.first_expiration or timing.expiration, warnings, signer.made)


def certify(superzone: RRset, keys: Sequence[Key], timing: Timing) -> RRset:
    """RFC 2065 §6.3: the superzone's KEY signed by this zone, by which a resolver can climb."""
    bare = superzone.with_ttl(superzone.ttl or DNSKEY_TTL)
    return bare.signed_by(tuple(signatures.make(key, bare, timing, Dialect.RFC2065) for key in keys))


def _prepared(zone: Zone, keys: list[Key], serial: int, now: int, hides_names: bool) -> Zone:
    nodes = {
        key: {rtype: rrset for rtype, rrset in unpack(packed).items() if rtype not in _MADE_BY_SIGNING}
        for key, packed in zone.nodes
    }
    apex, managed = nodes[zone.nodes.keys[0]], {key.dnskey.public_key for key in keys}
    soa = apex[rtypes.SOA] = with_serial(apex[rtypes.SOA], serial)
    others = [key for key in keys_in(apex) if not (key.flags & ZONE_KEY and key.public_key in managed)]
    _set_keys(apex, zone.apex, others + [key.dnskey for key in keys if key.is_published(now)], soa.ttl)
    if hides_names:  # RFC 2065 §5.5
        node = nodes.setdefault(names.sort_key(owner := names.wildcard(zone.apex)), {})
        _set_keys(node, owner, keys_in(node) or [Dnskey(key_records.NO_KEY, 0, 0, b"")], soa.ttl)
    return Zone(zone.apex, NodeTable.of({key: pack(node) for key, node in nodes.items() if node}), NodeTable([], []))


def _set_keys(node: Node, owner: bytes, keys: list[Dnskey], usual_ttl: int) -> None:
    ttl = node[rtypes.KEY].ttl if rtypes.KEY in node else usual_ttl
    node[rtypes.KEY] = RRset(owner, rtypes.KEY, ttl, distinct(rtypes.KEY, (key.to_wire() for key in keys)))


class _Signer:
    def __init__(self, keys: list[Key], dialect: Dialect, timing: Timing) -> None:
        self._keys, self._dialect, self._timing = keys, dialect, timing
        self._entities: dict[bytes, tuple[signatures.Signers, list[Key]]] = {}
        """Each signatory's public keys, and those that are at hand to sign with."""
        self.made = 0

    def admit(self, entries: list[Entry], keys: Sequence[Key]) -> None:
        """Note the signatories, and give each subzone that has no KEY the no-key one (RFC 2065 §7.2)."""
        for entry in entries:
            listed, owner = keys_in(entry.node), entry.owner.lower()
            if entry.is_cut and not any(key.flags & ZONE_KEY for key in listed):
                none = Dnskey(key_records.NO_KEY | ZONE_KEY, 0, 0, b"")
                _set_keys(entry.node, entry.owner, [*listed, none], entry.node[rtypes.NS].ttl)
            elif entry.own and not entry.is_cut and any(map(key_records.is_signatory, listed)):
                public = signatures.Signers.of_entity(entry.node[rtypes.KEY])
                held = [key for key in keys if key.owner == owner and key.secret and key.dnskey in public.keys]
                self._entities[owner] = public, held

    def sign(self, entries: list[Entry]) -> None:
        soa, chain = entries[0].node[rtypes.SOA], survey.chain(entries, self._dialect)
        for entry in entries:
            if record := chain.get(entry.key):
                entry.node[rtypes.NXT] = RRset(entry.owner, rtypes.NXT, negative_ttl(soa), (record.to_wire(),))
            for rtype, rrset in entry.node.items():
                is_own = rrset.rdatas and rtype in entry.own_types
                entry.node[rtype] = rrset.signed_by(self._sigs_for(rrset) if is_own else ())
        entries[:] = [entry for entry in entries if any(rrset.rdatas for rrset in entry.node.values())]
        if self._dialect is Dialect.RFC2065:
            whole = RRset(soa.owner, rtypes.AXFR, soa.ttl, ())
            entries[0].node[rtypes.AXFR] = whole.signed_by(self._make(self._keys, whole, survey.axfr_data(entries)))

    def _sigs_for(self, rrset: RRset) -> tuple[bytes, ...]:
        """A signatory signs if its key is at hand, or its SIG stays while it is right. The zone signs the rest."""
        owner = rrset.owner.lower()
        above = list(names.ancestry(owner))[1:] if self._entities else []
        for entity in (owner, *map(names.wildcard, above)):
            if entity in self._entities and signatures.entity_scope(entity)(owner, rrset.rtype):
                public, held = self._entities[entity]
                if sigs := self._make(held, rrset) or tuple(public.right_sigs(rrset, self._timing.now)):
                    return sigs
        return self._make(self._keys, rrset)

    def _make(self, keys: list[Key], rrset: RRset, records: bytes | None = None) -> tuple[bytes, ...]:
        self.made += len(keys)
        return tuple(signatures.make(key, rrset, self._timing, self._dialect, records) for key in keys)
