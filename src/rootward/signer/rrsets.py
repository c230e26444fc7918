"""Give each RRset its signatures, keeping the earlier ones that are still right."""

import zlib
from dataclasses import dataclass

from rootward import limits
from rootward.dnssec import signatures
from rootward.findings.errors import BogusError, ZoneError
from rootward.keys.key import Key
from rootward.signer.keyring import Keyring
from rootward.signer.settings import Timing
from rootward.wire import rtypes, times
from rootward.wire.records import Dnskey, Rrsig
from rootward.wire.rrset import RRset
from rootward.zone.builder import message_size, too_large

_KEY_SET_TYPES = frozenset({rtypes.DNSKEY, rtypes.CDS, rtypes.CDNSKEY})
_JITTER_STEPS = 64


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
        self._apex_size = len(plan.keyring.dnskeys.owner)
        self._key_signers = [(key, signatures.signer_for(key)) for key in plan.keyring.key_signers]
        self._zone_signers = [(key, signatures.signer_for(key)) for key in plan.keyring.zone_signers]
        self._earlier_keys = signatures.KeySet(plan.keyring.dnskeys.owner, plan.earlier_keys)
        self._inception = times.to_serial(plan.timing.inception)
        self.kept = self.made = 0
        self.first_expiration = plan.timing.expiration

    def sign(self, rrset: RRset, earlier: RRset | None) -> RRset:
        is_key_set = rrset.rtype in _KEY_SET_TYPES and len(rrset.owner) == self._apex_size
        is_unchanged = earlier is not None and earlier.rdatas == rrset.rdatas and earlier.ttl == rrset.ttl
        result = []
        for key, sign in self._key_signers if is_key_set else self._zone_signers:
            if earlier and is_unchanged and (signature := self._kept(earlier, key)):
                self.kept += 1
                result.append(signature)
            elif rrset.rtype == rtypes.DNSKEY or not key.dnskey.is_revoked:
                self.made += 1
                result.append(sign(rrset, self._inception, self._expiration(rrset.owner)))
        signed = rrset.signed_by(tuple(result) if len(result) == 1 else tuple(sorted(result)))
        if (len(rrset.rdatas) > 1 or len(rrset.rdatas[0]) > 512) and message_size(signed) > limits.RRSET_SIZE.value:
            raise ZoneError(too_large(signed))
        return signed

    def _expiration(self, owner: bytes) -> int:
        """Jitter follows from the name, so that a name's signatures fall due together."""
        step = zlib.crc32(owner) % _JITTER_STEPS
        expiration = self._timing.expiration - self._timing.jitter * step // _JITTER_STEPS
        if expiration < self.first_expiration:
            self.first_expiration = expiration
        return times.to_serial(expiration)

    def _kept(self, earlier: RRset, key: Key) -> bytes | None:
        for data in earlier.signatures:
            rrsig = Rrsig.from_wire(data)
            if (
                self._earlier_keys.named_by(rrsig) == [key.dnskey]
                and self._timing.may_keep(rrsig.inception, rrsig.expiration)
                and (self._plan.trusts_earlier or self._is_right(earlier, rrsig))
            ):
                self.first_expiration = min(self.first_expiration, times.unwrap(rrsig.expiration, self._timing.now))
                return data
        return None

    def _is_right(self, rrset: RRset, rrsig: Rrsig) -> bool:
        try:
            self._earlier_keys.check(rrset, rrsig, self._timing.now)
        except BogusError:
            return False
        return rrsig.original_ttl == rrset.ttl and rrsig.labels == signatures.label_count(rrset.owner)
