"""Give each RRset its signatures, reusing the earlier signatures that are still valid."""

import zlib
from collections.abc import Container
from dataclasses import dataclass
from typing import NamedTuple

from rootward import limits
from rootward.dnssec import signatures
from rootward.dnssec.signatures import KeySigner
from rootward.findings.errors import BogusError, ZoneError
from rootward.keys.key import Key
from rootward.signer.keyring import Keyring
from rootward.signer.settings import Timing
from rootward.wire import rtypes, times
from rootward.wire.records import RRSIG_NUMBERS, Dnskey, Rrsig
from rootward.wire.rrset import RRset
from rootward.zone.builder import message_size, too_large
from rootward.zone.nodes import Node, owner_of

KEY_SET_TYPES = frozenset({rtypes.DNSKEY, rtypes.CDS, rtypes.CDNSKEY})
"""The types at the apex that a KSK signs."""
_JITTER_STEPS = 32
_FEW_RECORDS = 8
_SHORT_RDATA = 4096
"""An RRset with few records and signatures, all of them short, fits a message without being measured."""


@dataclass(frozen=True, slots=True)
class SigningContext:
    """The keys and times to sign with: all that a worker process needs."""

    keyring: Keyring
    timing: Timing
    earlier_keys: frozenset[Dnskey] = frozenset()
    """The keys whose earlier signatures may be reused."""
    trusts_earlier: bool = False
    """Whether those signatures are known to match their records. If not, each is verified before it is reused."""


class _Reusable(NamedTuple):
    """The key and the expiration of an earlier signature whose times allow it to be reused."""

    key: Dnskey
    expiration: int


class RRsetSigner:
    """Signs RRsets in batches: `queue` prepares the data, and `flush` runs the private-key operations together.

    `kept` and `made` count the signatures that were reused and the new ones.
    """

    def __init__(self, context: SigningContext) -> None:
        self._context = context
        self._timing = context.timing
        self._apex = context.keyring.dnskeys.owner
        self._key_signers = [KeySigner(key) for key in context.keyring.key_signers]
        self._zone_signers = [KeySigner(key) for key in context.keyring.zone_signers]
        self._earlier_keys = signatures.KeySet(self._apex, context.earlier_keys)
        # By an RRSIG's fixed fields, which many signatures share. It saves parsing each signature.
        self._reusable: dict[bytes, _Reusable | None] = {}
        self._inception = times.to_serial(context.timing.inception)
        self._expirations = [
            self._timing.expiration - self._timing.jitter * step // _JITTER_STEPS for step in range(_JITTER_STEPS)
        ]
        self._used_expirations = {context.timing.expiration}
        # Both lists share each RRset's list of signatures, which `flush` completes.
        self._queued: list[tuple[Node, RRset, list[bytes]]] = []
        self._to_sign: list[tuple[list[bytes], KeySigner, tuple[bytes, bytes]]] = []
        self.kept = 0
        self.made = 0
        self.longest_ttl = 0

    @property
    def first_expiration(self) -> int:
        return min(self._used_expirations)

    def queue(self, node: Node, types: Container[int], earlier: Node) -> None:
        """Queue the node's RRsets of these types, for `flush` to sign in place.

        `earlier` is the same node in the previous version, whose signatures may be reused.
        """
        owner = owner_of(node)
        labels = signatures.label_count(owner)
        is_apex = len(owner) == len(self._apex)
        # Jitter follows from the name, so that a name's signatures fall due together.
        expiration = self._expirations[zlib.crc32(owner) % _JITTER_STEPS]
        for rtype, rrset in node.items():
            if rtype not in types:
                continue
            unchanged = earlier.get(rtype)
            if unchanged and (unchanged.rdatas != rrset.rdatas or unchanged.ttl != rrset.ttl):
                unchanged = None
            if is_apex:
                rrsigs = list(self._context.keyring.presigned.get(rtype, ()))
                signers = self._apex_signers(rtype)
            else:
                rrsigs = []
                signers = self._zone_signers
            if rrset.ttl > self.longest_ttl:
                self.longest_ttl = rrset.ttl
            self._queued.append((node, rrset, rrsigs))
            for signer in signers:
                reused = self._reuse_signature(unchanged, signer.key) if unchanged else None
                if reused:
                    self.kept += 1
                    rrsigs.append(reused)
                else:
                    self._used_expirations.add(expiration)
                    prepared = signer.prepare(rrset, labels, self._inception, times.to_serial(expiration))
                    self._to_sign.append((rrsigs, signer, prepared))

    def flush(self) -> None:
        """Sign all that is queued. Raises ZoneError if a signed RRset no longer fits a message."""
        for rrsigs, signer, (head, data) in self._to_sign:
            rrsigs.append(head + signer.sign(data))
        for node, rrset, rrsigs in self._queued:
            rrsigs.sort()
            signed = rrset.signed_by(tuple(rrsigs))
            node[rrset.rtype] = signed
            may_be_too_large = (
                len(rrset.rdatas) > _FEW_RECORDS
                or len(rrsigs) > _FEW_RECORDS
                or max(map(len, rrset.rdatas)) > _SHORT_RDATA
            )
            if may_be_too_large and message_size(signed) > limits.RRSET_SIZE.value:
                raise ZoneError(too_large(signed))
        self.made += len(self._to_sign)
        self._queued = []
        self._to_sign = []

    def _apex_signers(self, rtype: int) -> list[KeySigner]:
        """The keys that sign this type at the apex. A revoked key signs only the DNSKEY RRset (RFC 5011 §2.1)."""
        if rtype not in KEY_SET_TYPES:
            return self._zone_signers
        return [signer for signer in self._key_signers if rtype == rtypes.DNSKEY or not signer.key.dnskey.is_revoked]

    def _reuse_signature(self, earlier: RRset, key: Key) -> bytes | None:
        """The key's signature over the earlier RRset, if it may stay. Its expiration is noted."""
        for data in earlier.signatures:
            fixed_fields = data[: RRSIG_NUMBERS.size]
            if fixed_fields not in self._reusable:
                self._reusable[fixed_fields] = self._as_reusable(Rrsig.from_wire(data))
            reusable = self._reusable[fixed_fields]
            if not (reusable and reusable.key == key.dnskey):
                continue
            if self._context.trusts_earlier or self._verifies(earlier, Rrsig.from_wire(data)):
                self._used_expirations.add(reusable.expiration)
                return data
        return None

    def _as_reusable(self, rrsig: Rrsig) -> _Reusable | None:
        """A signature's key and expiration. None unless it names exactly one key, and its times let it stay."""
        keys = self._earlier_keys.named_by(rrsig)
        if len(keys) != 1 or not self._timing.may_keep(rrsig.inception, rrsig.expiration):
            return None
        return _Reusable(keys[0], times.unwrap(rrsig.expiration, self._timing.now))

    def _verifies(self, rrset: RRset, rrsig: Rrsig) -> bool:
        """Whether the signature is valid, and was made for exactly this owner and TTL."""
        try:
            self._earlier_keys.check(rrset, rrsig, self._timing.now)
        except BogusError:
            return False
        return rrsig.original_ttl == rrset.ttl and rrsig.labels == signatures.label_count(rrset.owner)
