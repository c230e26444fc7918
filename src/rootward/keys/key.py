"""A key pair and the times at which it is used. A `Key` is generated here, or built from the fields of its files."""

import os
import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from msgspec import structs

from rootward.findings import files as faults
from rootward.findings.errors import Error
from rootward.keys import algorithms, ds, file_format, legacy_keys, mailboxes, private_algorithms
from rootward.keys.algorithms import DEFAULT_ALGORITHM, KeyPair, PrivateKey, Secret, UnusableKey
from rootward.keys.file_format import IN_HSM as IN_HSM
from rootward.keys.key_search import pair_of
from rootward.keys.roles import ROLE_FLAGS
from rootward.wire import algorithm_numbers, names, rtypes
from rootward.wire.records import DNSSEC_PROTOCOL, REVOKE, SECURE_ENTRY_POINT, Dnskey

if TYPE_CHECKING:
    from rootward.keys.hsm import TokenKey


@dataclass(frozen=True, eq=False, repr=False)
class Key:
    """A DNSSEC key. Make one with `generate` or `from_file`."""

    owner: bytes
    dnskey: Dnskey
    secret: Secret | None
    """The private key, or None if only the public half is available."""
    timing: Mapping[str, int] = field(default_factory=dict)
    """BIND's timing fields by name: Created, Publish, Activate and so on."""
    ttl: int | None = None
    is_key_record: bool = False
    """Whether the key's file holds a KEY record. A zone key in such a file is of a legacy dialect."""
    used_as: set[int] = field(default_factory=set)
    """The type, DNSKEY or KEY, as which the library has read, saved or signed with the key. It is never both."""

    @staticmethod
    def generate(
        name: str,
        algorithm: str | int | None = None,
        *,
        role: str = "csk",
        bits: int | None = None,
        dialect: str | None = None,
    ) -> "Key":
        """Generate a key for `name`. The role is csk, ksk or zsk, or for SIG(0) host or user. `bits` is for RSA.

        The default algorithm is ECDSAP256SHA256. With a `dialect`, the key and its default algorithm are of that
        generation, and the algorithm may be the identifier of a registered private one.
        """
        owner = mailboxes.owner_of_key(str(name), role)
        if dialect:
            return generate_legacy(dialect, owner, algorithm, role, int(time.time()), bits=bits)
        if algorithm is None:
            algorithm = DEFAULT_ALGORITHM
        elif not isinstance(algorithm, int):
            algorithm = algorithm_numbers.from_text(algorithm)
        return generate(owner, algorithm, role, int(time.time()), bits=bits)

    @staticmethod
    def from_file(path: str | os.PathLike[str]) -> "Key":
        """Read a pair of BIND's key files, given either of them."""
        key = read_key(Path(path))
        key.used_as.add(key.record_type)
        return key

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write BIND's pair of files into a directory, and give the path of the .key file.

        An existing key is never overwritten.
        """
        key = self
        if rtypes.KEY in self.used_as and not self.is_key_record:
            dnskey = structs.replace(self.dnskey, flags=self.dnskey.flags & ~SECURE_ENTRY_POINT)
            key = replace(self, dnskey=dnskey, is_key_record=True)
        self.used_as.add(key.record_type)
        return write_key(key, Path(folder))

    @property
    def record_type(self) -> int:
        """The type of the record in the key's file: DNSKEY or KEY."""
        if self.dnskey.is_zone_key and not self.is_key_record:
            return rtypes.DNSKEY
        return rtypes.KEY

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
        """Load the private half, to sign with. Raises UnusableKey."""
        if self.secret is None:
            raise UnusableKey("its private half is missing")
        if in_token := self._in_token():
            return PrivateKey(in_token.public_key, in_token.sign)
        if self.algorithm in private_algorithms.NUMBERS:
            return private_algorithms.private_key(self.dnskey, self.secret)
        return algorithms.load_private_key(self.algorithm, tuple(self.secret.items()))

    def check_private_key(self) -> None:
        """Check that the private half is available and belongs to the public half. Raises UnusableKey."""
        if in_token := self._in_token():
            in_token.check()
        elif self.private_key().public_key != self.dnskey.public_key:
            raise UnusableKey("it is not the private half of the key in the .key file")

    def _in_token(self) -> "TokenKey | None":
        """The private half, if it is in an HSM. The PKCS#11 modules are imported only for such a key."""
        if self.secret is None or IN_HSM not in self.secret:
            return None
        from rootward.keys.hsm import TokenKey

        return TokenKey(self.secret[IN_HSM].decode(), self.algorithm, self.dnskey.public_key)

    def is_published(self, now: int) -> bool:
        """Whether the timing fields put the key in the zone at that time."""
        started = self._is_unscheduled() or any(self._passed(event, now) for event in ("Publish", "Activate", "Revoke"))
        return started and not self._passed("Delete", now)

    def is_active(self, now: int) -> bool:
        """Whether the timing fields have the key sign at that time."""
        started = self._is_unscheduled() or self._passed("Activate", now)
        return started and not self._passed("Inactive", now) and not self._passed("Delete", now)

    def as_of(self, now: int) -> "Key":
        """The key as it is at that time: with the REVOKE flag, once its Revoke time has come (RFC 5011 §2.1)."""
        if self._passed("Revoke", now):
            return replace(self, dnskey=revoked(self.dnskey))
        return self

    def _is_unscheduled(self) -> bool:
        """Whether the key has no timing fields, as in older key files. Such a key is always in use."""
        return not self.timing

    def _passed(self, event: str, now: int) -> bool:
        """Whether the time in that timing field has come.

        A start at the moment of creation is no schedule, so it holds for a `now` in the past too.
        """
        moment = self.timing.get(event)
        if moment is None:
            return False
        starts_at_creation = event in ("Publish", "Activate") and moment == self.timing.get("Created")
        return starts_at_creation or moment <= now

    def __repr__(self) -> str:
        return f"<Key {names.to_text(self.owner)} {algorithm_numbers.to_text(self.algorithm)} tag {self.tag}>"


def read_public_key(path: Path) -> Key:
    """Read only the .key file of the pair at that path."""
    record = file_format.read_public(pair_of(path).public)
    return Key(record.owner, record.dnskey, None, ttl=record.ttl, is_key_record=record.rtype == rtypes.KEY)


def read_key(path: Path) -> Key:
    """Read both files of the pair at that path. If the .private file is missing, the key's `secret` is None."""
    public = read_public_key(path)
    try:
        return with_private_half(public, path)
    except FileNotFoundError:
        return replace(public, timing=file_format.read_commented_timing(pair_of(path).public))


def with_private_half(public: Key, path: Path) -> Key:
    """Add the secret and timing from the .private file of the pair at that path, and check that the halves match."""
    private_path = pair_of(path).private
    private = file_format.read_private(private_path, public.algorithm, is_key_record=public.is_key_record)
    key = replace(public, secret=private.secret, timing=private.timing)
    try:
        key.check_private_key()
    except UnusableKey as error:
        if IN_HSM in private.secret:
            raise Error(faults.HSM(path=private_path, cause=error)) from None
        raise file_format.file_error(private_path, error) from None
    return key


def write_key(key: Key, directory: Path) -> Path:
    """Write the key's pair of files, and give the path of the .key file. Raises FileExistsError."""
    record = file_format.PublicFields(key.owner, key.record_type, key.dnskey, key.ttl)
    return file_format.write_pair(directory, record, key.secret, key.timing)


def revoked(dnskey: Dnskey) -> Dnskey:
    return structs.replace(dnskey, flags=dnskey.flags | REVOKE)


def possible_tags(dnskey: Dnskey) -> set[int]:
    """The key's tags without and with the REVOKE flag, since revoking a key changes its tag."""
    unrevoked = structs.replace(dnskey, flags=dnskey.flags & ~REVOKE)
    return {unrevoked.tag, revoked(dnskey).tag}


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
    """Generate a key whose tag none of `others` has, or would have once either key is revoked.

    `hsm` is the PKCS#11 URI of a token in which to generate the key, or of a key that is in a token already.
    """
    algorithms.check_can_generate(algorithm)
    if role not in ROLE_FLAGS:
        raise ValueError(f'"{role}" is not a role; they are {", ".join(ROLE_FLAGS)}')
    taken_tags = {tag for other in others for tag in possible_tags(other)}
    while True:
        pair = _pair_in_token(hsm, owner, algorithm, bits) if hsm else algorithms.generate_pair(algorithm, bits)
        dnskey = Dnskey(ROLE_FLAGS[role], DNSSEC_PROTOCOL, algorithm, pair.public_key)
        if not possible_tags(dnskey) & taken_tags:
            return Key(owner.lower(), dnskey, pair.secret, _in_use_from(now))
        if hsm and pair.secret[IN_HSM] == hsm.encode():  # The URI names a key, so another try would give the same.
            raise UnusableKey("the zone already has that key, or one with its tag")


def generate_legacy(
    dialect: str,
    owner: bytes,
    algorithm: int | str | None,
    role: str,
    now: int,
    *,
    bits: int | None = None,
    signatory: int = 0,
    taken_tags: Collection[int] = (),
) -> Key:
    """Generate a KEY of a legacy dialect. An algorithm with a dot names a private algorithm. Raises ValueError."""
    dnskey, secret = legacy_keys.generate(
        dialect, algorithm, role, bits=bits, signatory=signatory, taken_tags=taken_tags
    )
    return Key(owner.lower(), dnskey, secret, _in_use_from(now), is_key_record=True)


def _in_use_from(now: int) -> dict[str, int]:
    """The timing fields of a new key, which is published and active at once."""
    return dict.fromkeys(("Created", "Publish", "Activate"), now)


def _pair_in_token(uri: str, owner: bytes, algorithm: int, bits: int | None) -> KeyPair:
    from rootward.keys import hsm

    in_token = hsm.find_or_generate(uri, names.to_text(owner), algorithm, bits)
    return KeyPair(algorithm, in_token.public_key, {IN_HSM: in_token.uri.encode()})
