"""Offline KSKs: request, make, check and look up the signatures over DNSKEY, CDS and CDNSKEY that are made ahead.

Each RRset is signed from when it could first be needed to the end of the request, so that a late run still finds
signatures for the RRset that it publishes.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from msgspec import Struct, structs

from rootward.dnssec import signatures
from rootward.dnssec.signatures import KeySet, KeySigner
from rootward.keys.key import Key, revoked
from rootward.rollover.schedule import Decision, Schedule, with_revoked_forms
from rootward.rollover.state import Keys, State, in_order
from rootward.signer.rrsets import KEY_SET_TYPES
from rootward.signer.settings import BACKDATE, Timing
from rootward.wire import names, rdata, rtypes, times
from rootward.wire.records import Dnskey, Rrsig
from rootward.wire.rrset import RRset

VERSION = 1
WARN_WITHIN = 30 * times.DAY
_MOST_SIGNATURES = 1000


class Entry(Struct, frozen=True):
    """One RRset of a bundle. This is a stored format. Records are text, so that whoever signs can read them."""

    type: str
    ttl: int
    records: list[str]
    signers: list[str]
    """The DNSKEY of each key that is to sign."""
    start: int
    """When the RRset could first be needed."""
    signatures: list[str] = []


class Bundle(Struct, frozen=True):
    """A signing request for an offline KSK or, with signatures added, the answer. This is a stored format."""

    version: int
    zone: str
    validity: int
    refresh: int
    end: int
    entries: list[Entry]

    def rrsets(self) -> Iterator[tuple[Entry, RRset, list[Dnskey]]]:
        """Each entry, with its parsed RRset and the keys that are to sign it. Raises ValueError."""
        for entry in self.entries:
            rtype = rtypes.from_text(entry.type)
            if rtype not in KEY_SET_TYPES or not 0 <= entry.ttl <= times.MAX_TTL:
                raise ValueError(f"a KSK does not sign {entry.type} records with the TTL {entry.ttl}")
            rrset = RRset(names.from_text(self.zone).lower(), rtype, entry.ttl, _parse(rtype, entry.records))
            signers = list(map(Dnskey.from_wire, _parse(rtypes.DNSKEY, entry.signers)))
            yield entry, rrset.signed_by(_parse(rtypes.RRSIG, entry.signatures)), signers


def _parse(rtype: int, texts: list[str]) -> tuple[bytes, ...]:
    return tuple(rdata.from_words(rtype, text.split(), None) for text in texts)


def needed(decision: Decision, schedule: Schedule) -> list[tuple[RRset, Keys]]:
    """Each RRset of a decision that offline keys must sign, with those keys."""
    online = with_revoked_forms(schedule.available_keys.for_zone)
    offline = decision.step.layout.key_signers - online
    unrevoked = frozenset(key for key in offline if not key.is_revoked)
    to_sign = []
    for rrset in decision.rrsets:
        signers = offline if rrset.rtype == rtypes.DNSKEY else unrevoked  # A revoked key signs only the DNSKEY RRset.
        if rrset.rdatas and signers:
            to_sign.append((rrset, signers))
    return to_sign


def request(schedule: Schedule, state: State, timing: Timing, end: int, longest_ttl: int) -> Bundle:
    """Build the request for every RRset that may be published until `end`.

    The keys that must be made for it are left in `schedule.made`.
    """
    first_needed: dict[tuple[RRset, Keys], int] = {}
    if state.layout.published:
        first_needed = dict.fromkeys(needed(schedule.stand_still(state), schedule), timing.now)
    for moment, _, decision in schedule.forecast(state, timing.now, end, longest_ttl):
        for rrset_and_signers in needed(decision, schedule):
            first_needed.setdefault(rrset_and_signers, moment)
    entries = [_entry(rrset, signers, start) for (rrset, signers), start in first_needed.items()]
    validity = timing.expiration - timing.now
    return Bundle(VERSION, schedule.source.origin, validity, timing.refresh, end, entries)


def _entry(rrset: RRset, signers: Keys, start: int) -> Entry:
    return Entry(
        type=rtypes.to_text(rrset.rtype),
        ttl=rrset.ttl,
        records=[rdata.to_text(rrset.rtype, data) for data in rrset.rdatas],
        signers=[rdata.to_text(rtypes.DNSKEY, key.to_wire()) for key in in_order(signers)],
        start=start,
    )


def sign(bundle: Bundle, keys: Sequence[Key]) -> Bundle:
    """Answer a request, on the offline machine. Raises ValueError.

    Each RRset gets a series of signatures. The next takes over while the one before still has `refresh` left.
    """
    private_keys = {}
    for key in keys:
        if key.secret is not None:
            private_keys[key.dnskey] = key
            private_keys[revoked(key.dnskey)] = key
    entries = []
    for entry, rrset, signers in bundle.rrsets():
        starts = _signature_starts(bundle, entry)
        rrsigs: list[str] = []
        for dnskey in signers:
            if dnskey not in private_keys:
                raise ValueError(f"it asks for key {dnskey.tag}, whose private half is not in the key directory")
            signer = KeySigner(replace(private_keys[dnskey], dnskey=dnskey))
            rrsigs += [_sign_once(signer, rrset, start, bundle.validity) for start in starts]
        entries.append(structs.replace(entry, signatures=rrsigs))
    return structs.replace(bundle, entries=entries)


def _signature_starts(bundle: Bundle, entry: Entry) -> range:
    """The moments at which an entry's signatures take over from each other. Raises ValueError if there are too many."""
    interval = bundle.validity - bundle.refresh
    if interval > 0:
        starts = range(entry.start, bundle.end + 1, interval)
        if len(starts) <= _MOST_SIGNATURES:
            return starts
    raise ValueError(f"it asks for more than {_MOST_SIGNATURES:,} signatures over one RRset")


def _sign_once(signer: KeySigner, rrset: RRset, start: int, validity: int) -> str:
    """One RRSIG, as text."""
    inception = times.to_serial(start - BACKDATE)
    expiration = times.to_serial(start + validity)
    head, data = signer.prepare(rrset, signatures.label_count(rrset.owner), inception, expiration)
    return rdata.to_text(rtypes.RRSIG, head + signer.sign(data))


def check(bundle: Bundle, ours: Iterable[Dnskey]) -> None:
    """Check that an answer is signed throughout, and by our keys. Raises ValueError and BogusError."""
    keys = KeySet(names.from_text(bundle.zone), [form for key in ours for form in {key, revoked(key)}])
    for entry, rrset, _ in bundle.rrsets():
        if not rrset.signatures:
            raise ValueError(f"its {entry.type} RRset has not been signed")
        for rrsig in map(Rrsig.from_wire, rrset.signatures):
            keys.check(rrset, rrsig, rrsig.inception)
            if rrsig.original_ttl != rrset.ttl:
                raise ValueError(f"its {entry.type} RRset was signed with another TTL")


class _Signature(NamedTuple):
    """An RRSIG, with its times in seconds since 1970."""

    expiration: int
    inception: int
    rdata: bytes


class Presigned:
    """The signatures in answered bundles, for look-up by RRset. Building it raises ValueError for a faulty bundle."""

    def __init__(self, bundles: Iterable[Bundle]) -> None:
        self._signatures: dict[tuple[int, int, tuple[bytes, ...]], list[Rrsig]] = {}
        for bundle in bundles:
            for _, rrset, _ in bundle.rrsets():
                rrsigs = self._signatures.setdefault((rrset.rtype, rrset.ttl, rrset.rdatas), [])
                rrsigs += map(Rrsig.from_wire, rrset.signatures)

    def find(self, to_sign: list[tuple[RRset, Keys]], now: int) -> dict[int, tuple[bytes, ...]] | None:
        """The signatures to publish now, by type: one for each RRset and key. None if any is missing."""
        by_type: dict[int, tuple[bytes, ...]] = {}
        for rrset, keys in to_sign:
            for key in in_order(keys):
                signature = self._best_signature(rrset, key, now)
                if signature is None:
                    return None
                by_type[rrset.rtype] = (*by_type.get(rrset.rtype, ()), signature.rdata)
        return by_type

    def last_expiration(self, to_sign: list[tuple[RRset, Keys]], now: int) -> int | None:
        """When the signatures first run out for one of the RRsets and keys. None if there is nothing to sign."""
        ends = []
        for rrset, keys in to_sign:
            for key in keys:
                expirations = [signature.expiration for signature in self._signatures_by(key, rrset, now)]
                ends.append(max(expirations, default=now))
        return min(ends, default=None)

    def _best_signature(self, rrset: RRset, key: Dnskey, now: int) -> _Signature | None:
        """The valid signature that lasts longest. One that a slow clock would reject is taken only as a last resort."""
        candidates = self._signatures_by(key, rrset, now)
        valid = [signature for signature in candidates if signature.inception <= now < signature.expiration]
        backdated = [signature for signature in valid if signature.inception + BACKDATE <= now]
        return max(backdated or valid, key=lambda signature: (signature.expiration, signature.rdata), default=None)

    def _signatures_by(self, key: Dnskey, rrset: RRset, now: int) -> Iterator[_Signature]:
        for rrsig in self._signatures.get((rrset.rtype, rrset.ttl, rrset.rdatas), ()):
            if rrsig.algorithm == key.algorithm and rrsig.key_tag == key.tag:
                yield _Signature(
                    times.unwrap(rrsig.expiration, now), times.unwrap(rrsig.inception, now), rrsig.to_wire()
                )
