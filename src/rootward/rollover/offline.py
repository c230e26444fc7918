"""Key sets that an offline KSK signs ahead.

Each is signed from when it could first be needed to the end of the request, so that a late run still finds its own.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from msgspec import Struct, structs

from rootward.dnssec import signatures
from rootward.dnssec.signatures import KeySet, KeySigner
from rootward.keys.key import Key, revoked
from rootward.rollover.schedule import Decision, Schedule
from rootward.rollover.state import Keys, State, in_order
from rootward.signer.rrsets import KEY_SET_TYPES
from rootward.signer.settings import BACKDATE, Timing
from rootward.wire import names, rdata, rtypes, times
from rootward.wire.records import Dnskey, Rrsig
from rootward.wire.rrset import RRset

VERSION = 1
WARN_WITHIN = 30 * times.DAY
_MOST_SLOTS = 1000


class Entry(Struct, frozen=True):
    """One RRset. Records are text, so that whoever signs can read them."""

    type: str
    ttl: int
    records: list[str]
    signers: list[str]
    start: int
    signatures: list[str] = []


class Bundle(Struct, frozen=True):
    """A request, or its answer."""

    version: int
    zone: str
    validity: int
    refresh: int
    end: int
    entries: list[Entry]

    def rrsets(self) -> Iterator[tuple[Entry, RRset, list[Dnskey]]]:
        """Each with the keys that are to sign it. Raises ValueError."""
        for entry in self.entries:
            if (rtype := rtypes.from_text(entry.type)) not in KEY_SET_TYPES or not 0 <= entry.ttl <= times.MAX_TTL:
                raise ValueError(f"a KSK does not sign {entry.type} records with the TTL {entry.ttl}")
            rrset = RRset(names.from_text(self.zone).lower(), rtype, entry.ttl, _read(rtype, entry.records))
            signers = list(map(Dnskey.from_wire, _read(rtypes.DNSKEY, entry.signers)))
            yield entry, rrset.signed_by(_read(rtypes.RRSIG, entry.signatures)), signers


def _read(rtype: int, texts: list[str]) -> tuple[bytes, ...]:
    return tuple(rdata.from_words(rtype, text.split(), None) for text in texts)


def needed(decision: Decision, course: Schedule) -> list[tuple[RRset, Keys]]:
    """Each RRset, and the offline keys that must sign it. A revoked key signs only the DNSKEY RRset."""
    online = course.means.for_zone | {revoked(key) for key in course.means.for_zone}
    offline = decision.step.layout.key_signers - online
    pairs = [
        (r, frozenset(k for k in offline if r.rtype == rtypes.DNSKEY or not k.is_revoked)) for r in decision.rrsets
    ]
    return [(rrset, keys) for rrset, keys in pairs if rrset.rdatas and keys]


def request(course: Schedule, state: State, timing: Timing, end: int, longest_ttl: int) -> Bundle:
    """The keys that it makes on the way are in `course.made`."""
    starts: dict[tuple[RRset, Keys], int] = {}
    if state.layout.published:
        starts = dict.fromkeys(needed(course.stand_still(state), course), timing.now)
    for moment, _, decision in course.forecast(state, timing.now, end, longest_ttl):
        for item in needed(decision, course):
            starts.setdefault(item, moment)
    entries = [
        Entry(
            rtypes.to_text(rrset.rtype),
            rrset.ttl,
            [rdata.to_text(rrset.rtype, data) for data in rrset.rdatas],
            [rdata.to_text(rtypes.DNSKEY, key.to_wire()) for key in in_order(keys)],
            start,
        )
        for (rrset, keys), start in starts.items()
    ]
    return Bundle(VERSION, course.source.origin, timing.expiration - timing.now, timing.refresh, end, entries)


def sign(bundle: Bundle, keys: Sequence[Key]) -> Bundle:
    """One signature takes over from another while that still has `refresh` left. Raises ValueError."""
    held = {variant: key for key in keys if key.secret is not None for variant in (key.dnskey, revoked(key.dnskey))}
    entries, stride = [], bundle.validity - bundle.refresh
    for entry, rrset, signers in bundle.rrsets():
        if stride <= 0 or len(starts := range(entry.start, bundle.end + 1, stride)) > _MOST_SLOTS:
            raise ValueError(f"it asks for more than {_MOST_SLOTS:,} signatures over one RRset")
        made = []
        for dnskey in signers:
            if dnskey not in held:
                raise ValueError(f"it asks for key {dnskey.tag}, whose private half is not in the key directory")
            signer, labels = KeySigner(replace(held[dnskey], dnskey=dnskey)), signatures.label_count(rrset.owner)
            for start in starts:
                head, data = signer.prepare(
                    rrset, labels, *map(times.to_serial, (start - BACKDATE, start + bundle.validity))
                )
                made.append(rdata.to_text(rtypes.RRSIG, head + signer.sign(data)))
        entries.append(structs.replace(entry, signatures=made))
    return structs.replace(bundle, entries=entries)


def check(bundle: Bundle, ours: Iterable[Dnskey]) -> None:
    """Raises ValueError and BogusError."""
    keys = KeySet(names.from_text(bundle.zone), [variant for key in ours for variant in {key, revoked(key)}])
    for entry, rrset, _ in bundle.rrsets():
        if not rrset.signatures:
            raise ValueError(f"its {entry.type} RRset has not been signed")
        for rrsig in map(Rrsig.from_wire, rrset.signatures):
            keys.check(rrset, rrsig, rrsig.inception)
            if rrsig.original_ttl != rrset.ttl:
                raise ValueError(f"its {entry.type} RRset was signed with another TTL")


class Presigned:
    def __init__(self, bundles: Iterable[Bundle]) -> None:
        self._signatures: dict[tuple[int, int, tuple[bytes, ...]], list[Rrsig]] = {}
        for _, rrset, _ in (item for bundle in bundles for item in bundle.rrsets()):
            listed = self._signatures.setdefault((rrset.rtype, rrset.ttl, rrset.rdatas), [])
            listed += map(Rrsig.from_wire, rrset.signatures)

    def _by(self, rrset: RRset, key: Dnskey, now: int) -> list[tuple[int, int, bytes]]:
        listed = self._signatures.get((rrset.rtype, rrset.ttl, rrset.rdatas), ())
        own = (rrsig for rrsig in listed if (rrsig.algorithm, rrsig.key_tag) == (key.algorithm, key.tag))
        return sorted((times.unwrap(r.expiration, now), times.unwrap(r.inception, now), r.to_wire()) for r in own)

    def find(self, wanted: list[tuple[RRset, Keys]], now: int) -> dict[int, tuple[bytes, ...]] | None:
        """By type, the signatures that last longest. None if one is missing."""
        found: dict[int, tuple[bytes, ...]] = {}
        for rrset, key in ((rrset, key) for rrset, keys in wanted for key in in_order(keys)):
            valid = [
                (start + BACKDATE <= now, end, data)
                for end, start, data in self._by(rrset, key, now)
                if start <= now < end
            ]
            if not valid:
                return None
            found[rrset.rtype] = (*found.get(rrset.rtype, ()), max(valid)[2])
        return found

    def last_expiration(self, wanted: list[tuple[RRset, Keys]], now: int) -> int | None:
        lists = [self._by(rrset, key, now) for rrset, keys in wanted for key in keys]
        return min((listed[-1][0] if listed else now for listed in lists), default=None)
