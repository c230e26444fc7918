"""Make a key pair and save it in BIND's format."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from rootward.findings import signing as faults
from rootward.findings.model import Finding
from rootward.keymgr.tasks.invalid_request import blaming_the_request
from rootward.keys import keyfiles, legacy_keys, mailboxes
from rootward.keys.algorithms import DEFAULT_ALGORITHM
from rootward.keys.key import Key
from rootward.keys.policy import CURRENT, AlgorithmPolicy, describe_algorithm
from rootward.legacy import keyring
from rootward.legacy.dialects import Dialect
from rootward.wire import names


@dataclass(frozen=True, slots=True, kw_only=True)
class KeyRequest:
    """The key to make."""

    name: str
    """The zone, the host, or a user's email address."""
    role: str = "csk"
    algorithm: str | None = None
    """A name or a number, or in a dialect a private algorithm's identifier."""
    bits: int | None = None
    hsm: str | None = None
    """The PKCS#11 URI of a token to make the key in, or of a key there to use."""
    dialect: Dialect | None = None
    signatory: int = 0
    algorithm_policy: AlgorithmPolicy = CURRENT
    """A key outside this policy is made all the same, with a warning."""


class NewKey(NamedTuple):
    """A key that has been saved."""

    key: Key
    path: Path
    """Of the .key file."""
    was_in_token: bool
    """Whether the key existed in the token already, so that only its files are new."""
    warnings: list[Finding]


def make_key(directory: Path, request: KeyRequest, now: int) -> NewKey:
    """Make the key, and save its two files in the directory. Raises Error, OSError and InvalidRequest."""
    with blaming_the_request():
        owner = mailboxes.owner_of_key(request.name, request.role)
        token_algorithm = _algorithm_in_token(request.hsm)
        algorithm = _choose_algorithm(request, token_algorithm)
        role = request.role
        if request.dialect:
            key = keyring.create_key(
                directory, owner, algorithm, role, now, request.dialect, bits=request.bits, signatory=request.signatory
            )
        else:
            key = keyfiles.create_key(directory, owner, int(algorithm), role, now, bits=request.bits, hsm=request.hsm)
    path = key.save(directory)

    warnings = []
    if not request.dialect and not request.algorithm_policy.allows(key.dnskey):
        zone = names.to_text(key.owner)
        warnings.append(
            faults.ALGORITHM_OUTDATED(zone, "DNSKEY", tag=key.tag, algorithm=describe_algorithm(key.dnskey))
        )
    return NewKey(key, path, bool(token_algorithm), warnings)


def _choose_algorithm(request: KeyRequest, token_algorithm: int | None) -> int | str:
    if request.algorithm:
        return legacy_keys.algorithm_named(request.algorithm, request.dialect)
    if token_algorithm:
        return token_algorithm
    if request.dialect:
        return legacy_keys.DEFAULT_ALGORITHMS[request.dialect]
    return DEFAULT_ALGORITHM


def _algorithm_in_token(uri: str | None) -> int | None:
    """The algorithm of the key that the URI names, if it names a key."""
    if not uri:
        return None
    from rootward.keys import hsm  # Only a key in a token needs the PKCS#11 code.

    return hsm.algorithm_of(uri)
