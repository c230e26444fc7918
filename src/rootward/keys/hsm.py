"""Private keys that stay in an HSM's token, named by PKCS#11 URIs (RFC 7512).

No message may quote a URI, because it can hold a PIN.
"""

import contextlib
import errno
import hashlib
import logging
import secrets
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

from cryptography.exceptions import InvalidSignature

from rootward.keys import pkcs11_uri
from rootward.keys.algorithms import ALGORITHMS, DEFAULT_RSA_BITS, UnusableKey, check_rsa_size
from rootward.keys.pkcs11_login import Module, library, module_for
from rootward.keys.pkcs11_uri import NoMatch, Uri
from rootward.wire import algorithm_numbers


class _Curve(NamedTuple):
    """How a token holds and uses the keys of one elliptic-curve algorithm."""

    key_type: str
    mechanism: str
    digest: str | None
    """The hash that is applied before the token signs."""
    public_key_size: int
    oid: bytes
    """The curve's OID, in DER. CKA_EC_PARAMS holds either this or the name."""
    name: bytes

    def is_named_by(self, parameters: bytes) -> bool:
        return parameters == self.oid or parameters[2:] == self.name


_CURVES = {
    13: _Curve("EC", "ECDSA", "sha256", 64, bytes.fromhex("06082a8648ce3d030107"), b"prime256v1"),
    14: _Curve("EC", "ECDSA", "sha384", 96, bytes.fromhex("06052b81040022"), b"secp384r1"),
    15: _Curve("EC_EDWARDS", "EDDSA", None, 32, bytes.fromhex("06032b6570"), b"edwards25519"),
}
_RSA_MECHANISMS = {8: "SHA256_RSA_PKCS", 10: "SHA512_RSA_PKCS"}
_TEST_DATA = b"Rootward checks that two halves are of one key pair."
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class TokenKey:
    """A private key in a token. It is looked for again after the token has been away."""

    uri: str = field(repr=False)
    algorithm: int
    public_key: bytes
    """The public key, as in its DNSKEY record. Nothing is signed with a key that is not the other half of this."""

    def sign(self, data: bytes) -> bytes:
        """Have the token sign the data. Raises OSError."""
        try:
            with library() as pkcs11:
                module = _module_of(self.uri)
                return module.run(lambda: _sign(pkcs11, self._handle(pkcs11, module), self.algorithm, data))
        except UnusableKey as error:
            raise OSError(errno.EIO, f"Cannot sign: {error}") from None

    def check(self) -> None:
        """Check that the token has the key, or had it earlier in the life of this process. Raises UnusableKey."""
        if self not in _checked:
            _check_supported(self.algorithm)
            with library() as pkcs11:
                module = _module_of(self.uri)
                module.run(lambda: self._handle(pkcs11, module))

    def _handle(self, pkcs11: Any, module: Module) -> Any:
        """The token's object for the private key. On first use, it is checked against the public key."""
        if self not in module.handles:
            private = self._find(pkcs11, module)
            if algorithms := _algorithms_of(pkcs11, private):  # Otherwise the test signature decides.
                _check_algorithm(self.algorithm, algorithms)
            if not _is_pair(pkcs11, private, self.algorithm, self.public_key):
                raise NoMatch("the key in the token is not the private half of the key in the .key file")
            module.handles[self] = private
            _checked.add(self)
        return module.handles[self]

    def _find(self, pkcs11: Any, module: Module) -> Any:
        """Find the private key by the whole URI, or else by the URI's essential attributes.

        A stale attribute, such as a slot's number, must not stop a zone's signing. The public key is the proof.
        """
        try:
            uri = pkcs11_uri.parse(self.uri)
            module_for(pkcs11, uri)
        except UnusableKey as error:
            cause = str(error)
        else:
            try:
                return _find_private(pkcs11, module.session(uri), uri)
            except NoMatch as error:
                cause = str(error)
        essentials = pkcs11_uri.parse_essentials(self.uri)
        private = _find_private(pkcs11, module.session(essentials), essentials)
        _warn_once(cause)
        return private


_checked: set[TokenKey] = set()


def algorithm_of(uri: str) -> int | None:
    """The algorithm of the key that the URI names, or None if the URI names only a token."""
    parsed = pkcs11_uri.parse(uri)
    if not parsed.names_a_key:
        return None
    with library() as pkcs11:
        module = module_for(pkcs11, parsed)
        algorithms = module.run(lambda: _algorithms_of(pkcs11, _find_private(pkcs11, module.session(parsed), parsed)))
    if not algorithms:
        raise _unsupported_key()
    return algorithms[0]


def find_or_generate(uri: str, zone: str, algorithm: int, bits: int | None) -> TokenKey:
    """Find the key that the URI names. If it names only a token, generate a key there that cannot be exported."""
    _check_supported(algorithm)
    if not pkcs11_uri.parse(uri).names_a_key:
        uri = _generate(uri, zone, algorithm, bits)
    parsed = pkcs11_uri.parse(uri)
    with library() as pkcs11:
        module = module_for(pkcs11, parsed)
        public_key = module.run(lambda: _find_public_key(pkcs11, module.session(parsed), parsed, algorithm))
    return TokenKey(uri, algorithm, public_key)


def _generate(uri: str, zone: str, algorithm: int, bits: int | None) -> str:
    """Make a key pair in the token, and give its URI."""
    if algorithm in _RSA_MECHANISMS:
        check_rsa_size(bits)
    parsed = pkcs11_uri.parse(uri)
    object_id = secrets.token_bytes(8)
    label = f"{zone}-{object_id.hex()}"
    with library() as pkcs11:
        module = module_for(pkcs11, parsed)
        attribute = pkcs11.Attribute

        def live_session() -> Any:
            session = module.session(parsed)
            list(session.get_objects({attribute.LABEL: label}))  # This fails in a session that has died.
            return session

        session = module.run(live_session)  # Generating is not safe to repeat.
        options = {
            "id": object_id,
            "label": label,
            "store": True,
            "private_template": {attribute.SENSITIVE: True, attribute.EXTRACTABLE: False},
            "capabilities": pkcs11.MechanismFlag.SIGN | pkcs11.MechanismFlag.VERIFY,
        }
        if curve := _CURVES.get(algorithm):
            key_type = pkcs11.KeyType[curve.key_type]
            parameters = session.create_domain_parameters(key_type, {attribute.EC_PARAMS: curve.oid}, local=True)
            parameters.generate_keypair(**options)
        else:
            session.generate_keypair(pkcs11.KeyType.RSA, bits or DEFAULT_RSA_BITS, **options)
    return pkcs11_uri.with_object(uri, label)


@cache
def _module_of(uri: str) -> Module:
    """The module of a key that is in use. The result is cached, because every signature needs it."""
    with library() as pkcs11:
        with contextlib.suppress(UnusableKey):
            return module_for(pkcs11, pkcs11_uri.parse(uri))
        return module_for(pkcs11, pkcs11_uri.parse_essentials(uri))


@cache
def _warn_once(cause: str) -> None:
    _log.warning("correct the Label in a key's .private file: %s. The key was found by its other attributes", cause)


def _find_private(pkcs11: Any, session: Any, uri: Uri) -> Any:
    """The one private key that the URI matches."""
    template = {pkcs11.Attribute.CLASS: pkcs11.ObjectClass.PRIVATE_KEY}
    if "object" in uri.attributes:
        template[pkcs11.Attribute.LABEL] = uri.text("object")
    if "id" in uri.attributes:
        template[pkcs11.Attribute.ID] = uri.attributes["id"]
    keys = list(session.get_objects(template))
    if not keys and session.user_type == pkcs11.UserType.NOBODY:
        raise NoMatch("no private key in the token matches the PKCS#11 URI, and no PIN was given")
    if not keys:
        raise NoMatch("no private key in the token matches the PKCS#11 URI")
    if len(keys) > 1:
        raise UnusableKey(f"{len(keys)} private keys match the PKCS#11 URI; name one with both object= and id=")
    if not isinstance(keys[0], pkcs11.SignMixin):
        raise UnusableKey("the token does not allow the key to sign (CKA_SIGN)")
    return keys[0]


def _find_public_key(pkcs11: Any, session: Any, uri: Uri, algorithm: int) -> bytes:
    """The public half of the URI's private key, in DNSKEY form. A shared ID or label only makes a candidate."""
    private = _find_private(pkcs11, session, uri)
    _check_algorithm(algorithm, _algorithms_of(pkcs11, private))
    for public in _public_candidates(pkcs11, session, private):
        if algorithm in _algorithms_of(pkcs11, public):
            public_key = _to_dnskey_form(pkcs11, public, algorithm)
            if _is_pair(pkcs11, private, algorithm, public_key):
                return public_key
    raise UnusableKey("the token has no public key that is the other half of the private key")


def _public_candidates(pkcs11: Any, session: Any, private: Any) -> Iterator[Any]:
    """The token's public keys that share an ID or a label with the private key."""
    for attribute in (pkcs11.Attribute.ID, pkcs11.Attribute.LABEL):
        template = {pkcs11.Attribute.CLASS: pkcs11.ObjectClass.PUBLIC_KEY, attribute: private[attribute]}
        yield from list(session.get_objects(template))  # A search must end before the session signs.


def _to_dnskey_form(pkcs11: Any, public: Any, algorithm: int) -> bytes:
    """Encode a token's public key as a DNSKEY record holds it (RFC 3110 §2, RFC 6605 §4 and RFC 8080 §3)."""
    if curve := _CURVES.get(algorithm):
        return bytes(public[pkcs11.Attribute.EC_POINT][-curve.public_key_size :])
    exponent: bytes = public[pkcs11.Attribute.PUBLIC_EXPONENT].lstrip(b"\0")
    modulus: bytes = public[pkcs11.Attribute.MODULUS].lstrip(b"\0")
    return bytes([len(exponent)]) + exponent + modulus


def _algorithms_of(pkcs11: Any, key: Any) -> list[int]:
    """The algorithms that a key's type and curve allow."""
    if key.key_type == pkcs11.KeyType.RSA:
        return list(_RSA_MECHANISMS)
    algorithms = []
    for algorithm, curve in _CURVES.items():
        if key.key_type == pkcs11.KeyType[curve.key_type] and curve.is_named_by(key[pkcs11.Attribute.EC_PARAMS]):
            algorithms.append(algorithm)
    return algorithms


def _sign(pkcs11: Any, private: Any, algorithm: int, data: bytes) -> bytes:
    curve = _CURVES.get(algorithm)
    mechanism = curve.mechanism if curve else _RSA_MECHANISMS[algorithm]
    if curve and curve.digest:
        data = hashlib.new(curve.digest, data).digest()
    return bytes(private.sign(data, mechanism=pkcs11.Mechanism[mechanism]))


def _is_pair(pkcs11: Any, private: Any, algorithm: int, public_key: bytes) -> bool:
    """Whether a test signature by the private key verifies under the public key."""
    verify = ALGORITHMS[algorithm].verifier(public_key)
    try:
        verify(_sign(pkcs11, private, algorithm, _TEST_DATA), _TEST_DATA)
    except InvalidSignature:
        return False
    return True


def _check_supported(algorithm: int) -> None:
    if algorithm not in _RSA_MECHANISMS and algorithm not in _CURVES:
        raise UnusableKey(f"{algorithm_numbers.to_text(algorithm)} is not supported in a token")


def _check_algorithm(requested: int, possible: list[int]) -> None:
    if not possible:
        raise _unsupported_key()
    if requested not in possible:
        actual = " or ".join(map(algorithm_numbers.to_text, possible))
        raise UnusableKey(f"the key in the token is for {actual}, not for {algorithm_numbers.to_text(requested)}")


def _unsupported_key() -> UnusableKey:
    return UnusableKey("the key in the token is not an RSA, P-256, P-384 or Ed25519 key")
