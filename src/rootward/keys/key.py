"""A key pair of a zone, and the times at which it is used."""

import os
import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

from msgspec import structs

from rootward.keys import ds, mailboxes, private_algorithms
from rootward.keys.algorithms import ALGORITHMS, DEFAULT_ALGORITHM, PrivateKey, Secret, UnusableKey
from rootward.wire import algorithm_numbers, names, rtypes
from rootward.wire.records import DNSSEC_PROTOCOL, REVOKE, SECURE_ENTRY_POINT, ZONE_KEY, Dnskey

if TYPE_CHECKING:
    from rootward.keys.hsm import TokenKey

IN_HSM = "Label"
"""The one field of a secret that is in a token: its PKCS#11 URI, as in BIND's files."""
ROLE_FLAGS = {
    "csk": ZONE_KEY | SECURE_ENTRY_POINT,
    "ksk": ZONE_KEY | SECURE_ENTRY_POINT,
    "zsk": ZONE_KEY,
    "host": 0x0200,
    "user": 0,
}


@dataclass(frozen=True, eq=False, repr=False)
class Key:
    """A DNSSEC key. Make one with `generate` or `from_file`."""

    owner: bytes
    dnskey: Dnskey
    secret: Secret | None
    """None where only the public half is at hand."""
    timing: Mapping[str, int] = field(default_factory=dict)
    """BIND's timing fields by name: Created, Publish, Activate and so on."""
    ttl: int | None = None
    is_key_record: bool = False
    """Whether its file has it as a KEY record. A zone key that does is of a legacy dialect."""
    used_as: set[int] = field(default_factory=set)
    """DNSKEY or KEY, once the library has read it, saved it or signed with it as that. It is never used as both."""

    @staticmethod
    def generate(
        name: str,
        algorithm: str | int | None = None,
        *,
        role: str = "csk",
        bits: int | None = None,
        dialect: str | None = None,
    ) -> "Key":
        """A new key for `name`. The role is csk, ksk or zsk, or for SIG(0) host or user. `bits` is for RSA.

        The default algorithm is ECDSAP256SHA256. With a `dialect`, the key and its default algorithm are of that
        generation, and the algorithm may be the identifier of a registered private one.
        """
        from rootward.keys import old_keys

        owner = mailboxes.owner_of_key(str(name), role)
        if dialect:
            return old_keys.generate_for(dialect, owner, algorithm, role, int(time.time()), bits=bits)
        chosen = DEFAULT_ALGORITHM if algorithm is None else algorithm
        number = chosen if isinstance(chosen, int) else algorithm_numbers.from_text(chosen)
        return generate(owner, number, role, int(time.time()), bits=bits)

    @staticmethod
    def from_file(path: str | os.PathLike[str]) -> "Key":
        """Read a pair of BIND's key files, given either of them."""
        from rootward.keys import keyfiles

        key = keyfiles.read_key(Path(path))
        key.used_as.add(key.record_type)
        return key

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write BIND's pair of files, and give the public one's path. An existing key is never overwritten."""
        from rootward.keys import keyfiles

        key = self
        if rtypes.KEY in self.used_as and not self.is_key_record:
            dnskey = structs.replace(self.dnskey, flags=self.dnskey.flags & ~SECURE_ENTRY_POINT)
            key = replace(self, dnskey=dnskey, is_key_record=True)
        self.used_as.add(key.record_type)
        return keyfiles.write_key(key, Path(folder))

    @property
    def record_type(self) -> int:
        """DNSKEY or KEY, as its file has it."""
        return rtypes.DNSKEY if self.dnskey.is_zone_key and not self.is_key_record else rtypes.KEY

    def ds(self, digest: int = ds.SHA256) -> str:
        """The DS record for the parent zone, as text. It also serves as a trust anchor."""
        return ds.ds_line(self.owner, self.dnskey, digest)

    @cached_property
    def tag(self) -> int:
        return self.dnskey.tag

    @property
    def algorithm(self) -> int:
        return self.dnskey.algorithm

    def private_key(self) -> PrivateKey:
        if self.secret is None:
            raise UnusableKey("its private half is missing")
        if in_token := self._in_token():
            return PrivateKey(in_token.public_key, in_token.sign)
        if self.algorithm in private_algorithms.NUMBERS:
            return private_algorithms.private_key(self.dnskey, self.secret)
        return _load(self.algorithm, tuple(self.secret.items()))

    def check_private_key(self) -> None:
        """Raises UnusableKey unless the private half is at hand and belongs to the public one."""
        if in_token := self._in_token():
            in_token.check()
        elif self.private_key().public_key != self.dnskey.public_key:
            raise UnusableKey("it is not the private half of the key in the .key file")

    def _in_token(self) -> "TokenKey | None":
        if self.secret is None or IN_HSM not in self.secret:
            return None
        from rootward.keys.hsm import TokenKey

        return TokenKey(self.secret[IN_HSM].decode(), self.algorithm, self.dnskey.public_key)

    def is_published(self, now: int) -> bool:
        started = self._is_unscheduled() or any(self._passed(event, now) for event in ("Publish", "Activate", "Revoke"))
        return started and not self._passed("Delete", now)

    def is_active(self, now: int) -> bool:
        started = self._is_unscheduled() or self._passed("Activate", now)
        return started and not self._passed("Inactive", now) and not self._passed("Delete", now)

    def as_of(self, now: int) -> "Key":
        """With the REVOKE flag, if its time has come (RFC 5011 §2.1)."""
        return replace(self, dnskey=revoked(self.dnskey)) if self._passed("Revoke", now) else self

    def _is_unscheduled(self) -> bool:
        """Older key files have no timing fields, and are always in use."""
        return not self.timing

    def _passed(self, event: str, now: int) -> bool:
        """A start at the moment of creation is no schedule, so it holds for a `now` in the past too."""
        moment = self.timing.get(event)
        from_birth = event in ("Publish", "Activate") and moment == self.timing.get("Created")
        return moment is not None and (from_birth or moment <= now)

    def __repr__(self) -> str:
        return f"<Key {names.to_text(self.owner)} {algorithm_numbers.to_text(self.algorithm)} tag {self.tag}>"


@lru_cache(maxsize=16)
def _load(algorithm: int, secret: tuple[tuple[str, bytes], ...]) -> PrivateKey:
    """Remembered, because a worker gets the same keys with every batch and RSA keys are slow to check."""
    return ALGORITHMS[algorithm].load(dict(secret))


def revoked(dnskey: Dnskey) -> Dnskey:
    return structs.replace(dnskey, flags=dnskey.flags | REVOKE)


def possible_tags(dnskey: Dnskey) -> set[int]:
    """Revoking a key changes its tag."""
    return {structs.replace(dnskey, flags=dnskey.flags & ~REVOKE).tag, revoked(dnskey).tag}


def generate(
    owner: bytes,
    algorithm: int,
    role: str,
    now: int,
    *,
    bits: int | None = None,
    others: Collection[Dnskey] = (),
    hsm: str | None = None,
) -> Key:
    """A key whose tag none of `others` has, or would have once either is revoked."""
    if algorithm not in ALGORITHMS:
        raise UnusableKey(f"Rootward cannot make keys for {algorithm_numbers.to_text(algorithm)}")
    if role not in ROLE_FLAGS:
        raise ValueError(f'"{role}" is not a role; they are {", ".join(ROLE_FLAGS)}')
    taken = {tag for other in others for tag in possible_tags(other)}
    while True:
        secret, public_key = _make_pair(owner, algorithm, bits, hsm)
        dnskey = Dnskey(ROLE_FLAGS[role], DNSSEC_PROTOCOL, algorithm, public_key)
        if not possible_tags(dnskey) & taken:
            return Key(owner.lower(), dnskey, secret, dict.fromkeys(("Created", "Publish", "Activate"), now))
        if hsm and secret[IN_HSM] == hsm.encode():
            raise UnusableKey("the zone already has that key, or one with its tag")


def _make_pair(owner: bytes, algorithm: int, bits: int | None, uri: str | None) -> tuple[Secret, bytes]:
    """A secret and its public key, made here or in the token that the URI names."""
    if not uri:
        secret = ALGORITHMS[algorithm].generate(bits)
        return secret, _load(algorithm, tuple(secret.items())).public_key
    from rootward.keys import hsm

    in_token = hsm.find_or_generate(uri, names.to_text(owner), algorithm, bits)
    return {IN_HSM: in_token.uri.encode()}, in_token.public_key
