"""Give each RRset its signatures, keeping the earlier ones that are still right."""

import zlib
from collections.abc import Container
from dataclasses import dataclass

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
_JITTER_STEPS = 32


@dataclass(frozen=True, slots=True)
class Plan:
    """All that a worker needs in order to sign."""

    keyring: Keyring
    timing: Timing
    earlier_keys: frozenset[Dnskey] = frozenset()
    """The keys whose earlier signatures may be kept."""
    trusts_earlier: bool = False
    """Whether those are known to match the records beside them. If not, each is verified before it is kept."""


class RRsetSigner:
    def __init__(self, plan: Plan) -> None:
        self._plan, self._timing = plan, plan.timing
        self._apex = plan.keyring.dnskeys.owner
        self._key_signers = [KeySigner(key) for key in plan.keyring.key_signers]
        self._zone_signers = [KeySigner(key) for key in plan.keyring.zone_signers]
        self._earlier_keys = signatures.KeySet(self._apex, plan.earlier_keys)
        self._keepers: dict[bytes, tuple[Dnskey, int] | None] = {}
        self._inception = times.to_serial(plan.timing.inception)
        self._expirations = [
            self._timing.expiration - self._timing.jitter * step // _JITTER_STEPS for step in range(_JITTER_STEPS)
        ]
        self._used_expirations = {plan.timing.expiration}
        self._queued: list[tuple[Node, RRset, list[bytes]]] = []
        self._to_sign: list[tuple[list[bytes], KeySigner, tuple[bytes, bytes]]] = []
        self.kept = self.made = self.longest_ttl = 0

    @property
    def first_expiration(self) -> int:
        return min(self._used_expirations)

    def queue(self, node: Node, types: Container[int], earlier: Node) -> None:
        """Have `flush` sign the node's RRsets of these types, in place."""
        owner = owner_of(node)
        labels, is_apex = signatures.label_count(owner), len(owner) == len(self._apex)
        # Jitter follows from the name, so that a name's signatures fall due together.
        expiration = self._expirations[zlib.crc32(owner) % _JITTER_STEPS]
        for rtype, rrset in node.items():
            if rtype not in types:
                continue
            old = earlier.get(rtype)
            if old and (old.rdatas != rrset.rdatas or old.ttl != rrset.ttl):
                old = None
            result = list(self._plan.keyring.presigned.get(rtype, ())) if is_apex else []
            if rrset.ttl > self.longest_ttl:
                self.longest_ttl = rrset.ttl
            self._queued.append((node, rrset, result))
            for signer in self._apex_signers(rtype) if is_apex else self._zone_signers:
                if old and (signature := self._kept(old, signer.key)):
                    self.kept += 1
                    result.append(signature)
                else:
                    self._used_expirations.add(expiration)
                    prepared = signer.prepare(rrset, labels, self._inception, times.to_serial(expiration))
                    self._to_sign.append((result, signer, prepared))

    def flush(self) -> None:
        for result, signer, (head, data) in self._to_sign:
            result.append(head + signer.sign(data))
        for node, rrset, result in self._queued:
            result.sort()
            node[rrset.rtype] = signed = rrset.signed_by(tuple(result))
            is_large = len(rrset.rdatas) > 8 or len(result) > 8 or max(map(len, rrset.rdatas)) > 4096
            if is_large and message_size(signed) > limits.RRSET_SIZE.value:
                raise ZoneError(too_large(signed))
        self.made += len(self._to_sign)
        self._queued, self._to_sign = [], []

    def _apex_signers(self, rtype: int) -> list[KeySigner]:
        """RFC 5011 §2.1: a revoked key signs only the DNSKEY RRset."""
        if rtype not in KEY_SET_TYPES:
            return self._zone_signers
        return [signer for signer in self._key_signers if rtype == rtypes.DNSKEY or not signer.key.dnskey.is_revoked]

    def _kept(self, earlier: RRset, key: Key) -> bytes | None:
        for data in earlier.signatures:
            numbers = data[: RRSIG_NUMBERS.size]
            if numbers not in self._keepers:
                self._keepers[numbers] = self._keeper(Rrsig.from_wire(data))
            keeper = self._keepers[numbers]
            if (
                keeper
                and keeper[0] == key.dnskey
                and (self._plan.trusts_earlier or self._is_right(earlier, Rrsig.from_wire(data)))
            ):
                self._used_expirations.add(keeper[1])
                return data
        return None

    def _keeper(self, rrsig: Rrsig) -> tuple[Dnskey, int] | None:
        """The one key that a signature names, and when it expires, if its times let it stay."""
        keys = self._earlier_keys.named_by(rrsig)
        if len(keys) != 1 or not self._timing.may_keep(rrsig.inception, rrsig.expiration):
            return None
        return keys[0], times.unwrap(rrsig.expiration, self._timing.now)

    def _is_right(self, rrset: RRset, rrsig: Rrsig) -> bool:
        try:
            self._earlier_keys.check(rrset, rrsig, self._timing.now)
        except BogusError:
            return False
        return rrsig.original_ttl == rrset.ttl and rrsig.labels == signatures.label_count(rrset.owner)
