"""Sign a zone in a legacy dialect (RFC 2065 §4, §5 and §7.2; draft §3 to §5)."""

from collections.abc import Sequence
from typing import NamedTuple

from rootward.findings import signing
from rootward.findings.errors import ZoneError
from rootward.findings.model import FindingLog
from rootward.keys.key import Key
from rootward.legacy import key_records, keyring, signatures, zone_entries
from rootward.legacy.dialects import Dialect, keys_in
from rootward.legacy.record_rules import inexpressible_records
from rootward.legacy.verify import verify_zone
from rootward.legacy.zone_entries import Entry
from rootward.signer.settings import DNSKEY_TTL, Settings, Timing
from rootward.signer.sign import SigningResult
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
"""The types that an earlier signing, of any generation, may have left. They are dropped before the zone is signed."""


def sign_zone(
    zone: Zone,
    keys: Sequence[Key],
    dialect: Dialect,
    settings: Settings,
    previous: Zone | None = None,
    *,
    hides_names: bool = False,
    key_source: str = "the list of keys",
) -> SigningResult:
    """Sign a zone, and verify the result. Raises ZoneError and ValueError.

    A key that is not the zone's signs what its signatory authority covers.
    """
    timing = settings.timing
    apex = zone.apex.lower()
    if settings.nsec3 or settings.opt_out or settings.zonemd or (hides_names and dialect is not Dialect.RFC2065):
        raise ValueError("a dialect has no NSEC3 and no ZONEMD, and only rfc2065 can hide names")
    zone_keys = [
        keyring.as_published(key, dialect) for key in keys if key.owner == apex and key.dnskey.flags & ZONE_KEY
    ]
    active = [key for key in zone_keys if key.secret is not None and key.is_active(timing.now)]
    _refuse_modern_keys(keys, zone, previous)

    serial = settings.serial_for(zone.serial, previous.serial if previous else None)
    prepared = _prepared(zone, zone_keys, serial, timing.now, hides_names)
    entries = zone_entries.entries_of(prepared, dialect)
    problems = [
        *keyring.missing_private_keys(zone, previous, keys, key_source),
        *inexpressible_records(entries, dialect),
        *keyring.oversized_keys(active, dialect),
    ]
    if not active:
        problems.append(signing.NO_SIGNING_KEY(zone.origin, "KEY", cause="No zone key can sign now", fix="give one."))
    if problems:
        raise ZoneError(*FindingLog(problems).folded())

    signer = _Signer(active, dialect, timing)
    if dialect is Dialect.RFC2065:
        _add_no_key_keys(entries)
        signer.note_signatories(entries, keys)
    signer.sign(entries)
    sort_keys = [entry.sort_key for entry in entries]
    packed_nodes = [pack(signatures.detached(entry.node)) for entry in entries]
    signed = Zone(zone.apex, NodeTable(sort_keys, packed_nodes), NodeTable([], []), zone.findings)

    report = verify_zone(signed, dialect, timing.now)
    if not report.ok:
        raise ZoneError(*report.findings)
    warnings = [*report.findings, *keyring.aged_keys(active, timing.now)]
    return SigningResult(signed, active, report.first_expiration or timing.expiration, warnings, signer.signature_count)


def certify(superzone: RRset, keys: Sequence[Key], timing: Timing) -> RRset:
    """Sign the superzone's KEY RRset with this zone's keys, so that a resolver can climb to it (RFC 2065 §6.3)."""
    rrset = superzone.with_ttl(superzone.ttl or DNSKEY_TTL)
    return rrset.signed_by(tuple(signatures.make(key, rrset, timing, Dialect.RFC2065) for key in keys))


def _refuse_modern_keys(keys: Sequence[Key], zone: Zone, previous: Zone | None) -> None:
    """Raise ZoneError if any key is a modern key, or a DNSKEY of the zone or of its previous version."""
    dnskeys = list(zone.apex_rdatas(rtypes.DNSKEY))
    if previous:
        dnskeys += previous.apex_rdatas(rtypes.DNSKEY)
    findings = list(keyring.modern_keys(keys, map(Dnskey.from_wire, dnskeys)))
    if findings:
        raise ZoneError(*findings)


def _prepared(zone: Zone, keys: list[Key], serial: int, now: int, hides_names: bool) -> Zone:
    """The zone as it is to be signed: without what an earlier signing made, and with its new serial and its KEYs."""
    nodes: dict[bytes, Node] = {}
    for sort_key, packed in zone.nodes:
        nodes[sort_key] = {rtype: rrset for rtype, rrset in unpack(packed).items() if rtype not in _MADE_BY_SIGNING}
    apex = nodes[zone.nodes.keys[0]]
    soa = with_serial(apex[rtypes.SOA], serial)
    apex[rtypes.SOA] = soa
    managed = {key.dnskey.public_key for key in keys}
    unmanaged = [key for key in keys_in(apex) if not (key.flags & ZONE_KEY and key.public_key in managed)]
    published = [key.dnskey for key in keys if key.is_published(now)]
    _set_keys(apex, zone.apex, unmanaged + published, soa.ttl)
    if hides_names:  # RFC 2065 §5.5: the NXT of a wildcard below the apex stands for every name in the zone.
        wildcard = names.wildcard(zone.apex)
        node = nodes.setdefault(names.sort_key(wildcard), {})
        _set_keys(node, wildcard, keys_in(node) or [Dnskey(key_records.NO_KEY, 0, 0, b"")], soa.ttl)
    table = NodeTable.of({sort_key: pack(node) for sort_key, node in nodes.items() if node})
    return Zone(zone.apex, table, NodeTable([], []))


def _add_no_key_keys(entries: list[Entry]) -> None:
    """Give each subzone that has no zone KEY a no-key KEY, which says that it is unsigned (RFC 2065 §7.2)."""
    for entry in entries:
        if not entry.is_cut:
            continue
        keys = keys_in(entry.node)
        if not any(key.flags & ZONE_KEY for key in keys):
            no_key = Dnskey(key_records.NO_KEY | ZONE_KEY, 0, 0, b"")
            _set_keys(entry.node, entry.owner, [*keys, no_key], entry.node[rtypes.NS].ttl)


def _set_keys(node: Node, owner: bytes, keys: list[Dnskey], default_ttl: int) -> None:
    """Replace the node's KEY RRset, and keep its TTL if it has one."""
    ttl = node[rtypes.KEY].ttl if rtypes.KEY in node else default_ttl
    node[rtypes.KEY] = RRset(owner, rtypes.KEY, ttl, distinct(rtypes.KEY, (key.to_wire() for key in keys)))


class _Signatory(NamedTuple):
    """A host or a user that signs its own records."""

    public_keys: signatures.Signers
    private_keys: list[Key]
    """Those of its keys that are available to sign with."""


class _Signer:
    """Adds the NXT and SIG records to the entries of one zone."""

    def __init__(self, keys: list[Key], dialect: Dialect, timing: Timing) -> None:
        self._keys = keys
        self._dialect = dialect
        self._timing = timing
        self._signatories: dict[bytes, _Signatory] = {}
        self.signature_count = 0

    def note_signatories(self, entries: list[Entry], keys: Sequence[Key]) -> None:
        """Find the zone's signatories, and which of `keys` are theirs."""
        for entry in entries:
            if entry.own_rrsets and not entry.is_cut and any(map(key_records.is_signatory, keys_in(entry.node))):
                owner = entry.owner.lower()
                public = signatures.Signers.of_entity(entry.node[rtypes.KEY])
                private = [key for key in keys if key.owner == owner and key.secret and key.dnskey in public.keys]
                self._signatories[owner] = _Signatory(public, private)

    def sign(self, entries: list[Entry]) -> None:
        """Sign the entries in place, and remove those that are left with no records."""
        soa = entries[0].node[rtypes.SOA]
        nxt_records = zone_entries.nxt_chain(entries, self._dialect)
        for entry in entries:
            if nxt := nxt_records.get(entry.sort_key):
                entry.node[rtypes.NXT] = RRset(entry.owner, rtypes.NXT, negative_ttl(soa), (nxt.to_wire(),))
            for rtype, rrset in entry.node.items():
                is_own = rrset.rdatas and rtype in entry.own_types
                sigs = self._sigs_for(rrset) if is_own else ()
                entry.node[rtype] = rrset.signed_by(sigs)
        entries[:] = [entry for entry in entries if any(rrset.rdatas for rrset in entry.node.values())]
        if self._dialect is Dialect.RFC2065:
            axfr = RRset(soa.owner, rtypes.AXFR, soa.ttl, ())
            sigs = self._make(self._keys, axfr, zone_entries.axfr_data(entries))
            entries[0].node[rtypes.AXFR] = axfr.signed_by(sigs)

    def _sigs_for(self, rrset: RRset) -> tuple[bytes, ...]:
        """The SIGs for one RRset.

        A signatory signs if its private key is available, or else its SIG stays while that is valid. The zone signs
        the rest.
        """
        if not self._signatories:
            return self._make(self._keys, rrset)
        owner = rrset.owner.lower()
        ancestors = list(names.ancestry(owner))[1:]
        for entity in (owner, *map(names.wildcard, ancestors)):
            if entity in self._signatories and signatures.entity_scope(entity)(owner, rrset.rtype):
                signatory = self._signatories[entity]
                sigs = self._make(signatory.private_keys, rrset)
                if not sigs:
                    sigs = tuple(signatory.public_keys.valid_sigs(rrset, self._timing.now))
                if sigs:
                    return sigs
        return self._make(self._keys, rrset)

    def _make(self, keys: list[Key], rrset: RRset, records: bytes | None = None) -> tuple[bytes, ...]:
        self.signature_count += len(keys)
        return tuple(signatures.make(key, rrset, self._timing, self._dialect, records) for key in keys)
