"""Parse and edit PKCS#11 URIs (RFC 7512). A URI can hold a PIN, so no message may quote a URI or any of its values."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import quote, unquote, unquote_to_bytes

from rootward.keys.algorithms import UnusableKey

_SCHEME = "pkcs11:"
_OBJECT_ATTRIBUTES = frozenset({"object", "id", "type"})
TOKEN_ATTRIBUTES = frozenset(
    {
        "token",
        "serial",
        "manufacturer",
        "model",
        "slot-id",
        "slot-description",
        "slot-manufacturer",
        "library-manufacturer",
        "library-description",
        "library-version",
    }
)
_QUERY_ATTRIBUTES = frozenset({"pin-source", "pin-value", "module-name", "module-path"})
_KNOWN_ATTRIBUTES = _OBJECT_ATTRIBUTES | TOKEN_ATTRIBUTES | _QUERY_ATTRIBUTES
_ESSENTIAL_ATTRIBUTES = frozenset({"token", "serial", "object", "id", "pin-source", "pin-value", "module-path"})
_NUMBER_FORMS = {"slot-id": r"[0-9]{1,20}", "library-version": r"[0-9]{1,3}(\.[0-9]{1,3})?"}
_STRAY_PERCENT = re.compile(r"%(?![0-9A-Fa-f]{2})")


class NoMatch(UnusableKey):
    """The URI matches no module, token or key."""


@dataclass(frozen=True)
class Uri:
    """The attributes of a URI, decoded."""

    attributes: Mapping[str, bytes] = field(repr=False)

    def text(self, name: str) -> str | None:
        value = self.attributes.get(name)
        return None if value is None else value.decode(errors="replace")

    @property
    def names_a_key(self) -> bool:
        return "object" in self.attributes or "id" in self.attributes

    def matches_token(self, description: Mapping[str, str]) -> bool:
        """Whether each token attribute of the URI matches (§2.5). `description` has all of `TOKEN_ATTRIBUTES`."""
        for name in TOKEN_ATTRIBUTES & self.attributes.keys():
            if _normalized(name, self.text(name) or "") != _normalized(name, description[name]):
                return False
        return True


def parse(uri: str) -> Uri:
    """Parse the URI of a token or of a private key. Raises UnusableKey if it is invalid or can match neither.

    A known attribute counts on either side of the "?", since other tools write `pin-value` in the path.
    """
    path, query = _split(uri)
    for part in path:
        if _name_of(part) not in _KNOWN_ATTRIBUTES:  # §2.5. In the query, such an attribute is ignored.
            raise NoMatch(f"the PKCS#11 URI matches nothing, because {_describe_unknown(part)} is unknown")
    attributes: dict[str, bytes] = {}
    for part in path + query:
        name = _name_of(part)
        if name in attributes:
            raise _invalid(f"it has {name} twice")
        if name in _KNOWN_ATTRIBUTES:
            attributes[name] = _value_of(part)
    parsed = Uri(attributes)
    _check_values(parsed)
    return parsed


def parse_essentials(uri: str) -> Uri:
    """Parse only the attributes that it takes to find a key, unchecked. For a key whose public half is known."""
    path, query = _split(uri)
    values = {_name_of(part): unquote_to_bytes(part.partition("=")[2]) for part in path + query}
    return Uri({name: value for name, value in values.items() if value and name in _ESSENTIAL_ATTRIBUTES})


def token_of(uri: str) -> str:
    """The same URI without the attributes that name an object, so that a new key can be made in its token."""
    return _without(uri, _OBJECT_ATTRIBUTES)


def without_pin(uri: str) -> str:
    """The same URI without `pin-value`."""
    return _without(uri, {"pin-value"})


def with_object(uri: str, label: str) -> str:
    """The URI of the object with that label, given the URI of its token."""
    path, query = _split(uri)
    return _join([*path, f"object={quote(label, safe='')}"], query)


def _split(uri: str) -> tuple[list[str], list[str]]:
    """The `name=value` parts of the path, and those of the query."""
    if not uri.lower().startswith(_SCHEME):
        raise UnusableKey("a PKCS#11 URI starts with pkcs11:")
    path, _, query = uri[len(_SCHEME) :].partition("?")
    return list(filter(None, path.split(";"))), list(filter(None, query.split("&")))


def _join(path: list[str], query: list[str]) -> str:
    uri = _SCHEME + ";".join(path)
    if query:
        uri += "?" + "&".join(query)
    return uri


def _without(uri: str, unwanted: Collection[str]) -> str:
    path, query = _split(uri)
    return _join(
        [part for part in path if _name_of(part) not in unwanted],
        [part for part in query if _name_of(part) not in unwanted],
    )


def _name_of(part: str) -> str:
    return part.partition("=")[0]


def _value_of(part: str) -> bytes:
    name, equals, value = part.partition("=")
    if not equals:
        raise _invalid(f'{name} has no "="')
    if _STRAY_PERCENT.search(value):
        raise _invalid(f'a "%" in {name} is not followed by two hexadecimal digits; write a "%" itself as %25')
    if name in _NUMBER_FORMS and not re.fullmatch(_NUMBER_FORMS[name], unquote(value)):
        raise _invalid(f"{name} is not a decimal number")
    return unquote_to_bytes(value)


def _check_values(uri: Uri) -> None:
    """Check the PIN and module attributes (§2.4), and that the URI can match a private key."""
    if "pin-source" in uri.attributes and "pin-value" in uri.attributes:
        raise _invalid("it has both pin-source and pin-value")
    module = uri.text("module-path")
    if module and not Path(module).is_absolute():
        raise _invalid("module-path is not an absolute path")
    if uri.text("type") not in (None, "private"):
        raise NoMatch("the PKCS#11 URI matches no private key; write type=private, or leave type out")


def _normalized(name: str, value: str) -> str | tuple[int, int]:
    """A value in the form in which it is compared (§2.6): numbers as numbers, and a version M as M.0."""
    if name not in _NUMBER_FORMS:
        return value
    major, _, minor = value.partition(".")
    return int(major), int(minor or 0)


def _describe_unknown(part: str) -> str:
    """Name an unknown part of a path for a message. What does not look like an attribute may be the rest of a PIN."""
    if re.match(r"[a-z_-]+=", part):
        return f'its attribute "{_name_of(part)}"'
    return "a part of its path"


def _invalid(cause: str) -> UnusableKey:
    return UnusableKey(f"the PKCS#11 URI is invalid: {cause}")
