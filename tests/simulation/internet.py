"""A model of what lies beyond the server: its secondaries, the parent, and validators' caches.

It shares no logic with Rootward. It reads records as plain bytes, and knows a key by its tag.
"""

import struct
from itertools import product
from typing import NamedTuple

SOA, DNSKEY, CDS, CDNSKEY, NSEC3PARAM = 6, 48, 59, 60, 51
PROPAGATION, PARENT_PROPAGATION, DS_TTL = 300, 3600, 86400
_RRSIG = struct.Struct("!HBBIIIH")


def _tag(dnskey):
    """RFC 4034 appendix B."""
    total = sum(byte if index % 2 else byte << 8 for index, byte in enumerate(dnskey))
    return (total + (total >> 16)) & 0xFFFF


class KeySet(NamedTuple):
    keys: frozenset
    signers: frozenset


class Version:
    """One version of the zone, as a secondary gets it. A key is its algorithm and its tag."""

    def __init__(self, rrsets):
        self.rrsets = frozenset(rrsets)
        self.key_set = KeySet(frozenset(), frozenset())
        self.key_ttl = max(rrset.ttl for rrset in rrsets)
        self.data_ttls = {}
        """For each set of keys that signs some data, the longest TTL of that data."""
        self.validity = []
        self.cds = None
        self.has_nsec3 = any(rrset.rtype == NSEC3PARAM for rrset in rrsets)
        for rrset in rrsets:
            self._read(rrset)

    def _read(self, rrset):
        rrsigs = [_RRSIG.unpack_from(data) for data in rrset.signatures]
        signers = frozenset((algorithm, tag) for _, algorithm, _, _, _, _, tag in rrsigs)
        self.validity += [(inception, expiration) for _, _, _, _, expiration, inception, _ in rrsigs]
        if rrset.rtype == DNSKEY:
            self.key_set = KeySet(frozenset((data[3], _tag(data)) for data in rrset.rdatas), signers)
            self.key_ttl = rrset.ttl
        elif rrset.rtype == CDS:
            self.cds = frozenset(data for data in rrset.rdatas if data[2])
        elif rrset.rtype != CDNSKEY:
            self.data_ttls[signers] = max(rrset.ttl, self.data_ttls.get(signers, 0))
        if rrset.rtype == SOA:
            self.serial = int.from_bytes(rrset.rdatas[0][-20:-16])

    @property
    def is_signed(self):
        return bool(self.key_set.keys)

    @property
    def last_expiration(self):
        """RFC 4035 §5.3.3: no validator keeps signed data beyond it."""
        return max((expiration for _, expiration in self.validity), default=float("inf"))

    def is_valid_at(self, now):
        return all(inception <= now <= expiration for inception, expiration in self.validity)

    def has(self, owner, data):
        return any(rrset.owner == owner and data in rrset.rdatas for rrset in self.rrsets)


class Internet:
    def __init__(self):
        self.version = None
        """What the secondaries serve."""
        self.ds = frozenset()
        """The data of the parent's DS records."""
        self._key_sets, self._signers, self._ds_sets = {}, {}, {}
        """What has been replaced, and until when a cache may hold it."""

    def transfer(self, version, now):
        """A secondary takes a version only if its serial is higher (RFC 1982)."""
        old = self.version
        if old and version.rrsets != old.rrsets:
            is_higher = 0 < (version.serial - old.serial) % 2**32 < 2**31
            assert is_higher, f"the serial went from {old.serial} to {version.serial}, and the zone changed"
            _hold(self._key_sets, old.key_set, min(now + PROPAGATION + old.key_ttl, old.last_expiration))
            for signers, ttl in old.data_ttls.items():
                _hold(self._signers, signers, min(now + PROPAGATION + ttl, old.last_expiration))
        self.version = version

    def change_ds(self, records, now):
        if records != self.ds:
            _hold(self._ds_sets, self.ds, now + PARENT_PROPAGATION + DS_TTL)
            self.ds = records

    def ds_may_be_cached(self, now):
        return any([self.ds, *_cached(self._ds_sets, now)])

    def bogus_mix(self, now):
        """A DS RRset, a DNSKEY RRset and some data that one cache could hold together, and that do not validate."""
        mixes = product(
            [self.ds, *_cached(self._ds_sets, now)],
            [self.version.key_set, *_cached(self._key_sets, now)],
            [*self.version.data_ttls, *_cached(self._signers, now)],
        )
        for records, key_set, signers in mixes:
            ds = {(data[2], int.from_bytes(data[:2])) for data in records}
            if ds and not (ds & key_set.keys & key_set.signers and key_set.keys & signers):
                return f"DS {sorted(ds)}, {key_set}, data signed by {sorted(signers)}"
        return None


def _hold(cache, item, until):
    cache[item] = max(until, cache.get(item, 0))


def _cached(cache, now):
    return [item for item, until in cache.items() if now < until]
