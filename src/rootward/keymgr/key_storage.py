"""Where a zone's private keys live: in files, or in a token. A successor is made where its predecessor is."""

from collections.abc import Iterable, Mapping

from rootward.keys import pkcs11_uri
from rootward.keys.key import IN_HSM, Key

IN_FILES = ""


def of(keys: Iterable[Key]) -> dict[str, str]:
    """By role, for the history, which must hold no PIN."""
    return {role: token and pkcs11_uri.without_pin(token) for role, token in _tokens(keys).items()}


def for_new_key(role: str, setting: str | None, keys: Iterable[Key], recorded: Mapping[str, str]) -> str | None:
    """The token in which to make a KSK or a ZSK, or None for files. The policy's `hsm` setting decides if it is given.

    A zone's first key of a role goes where the key of the other role is.
    """
    if setting is not None:
        return setting or None
    places = {**recorded, **_tokens(keys)}
    return places.get(role, next(iter(places.values()), IN_FILES)) or None


def _tokens(keys: Iterable[Key]) -> dict[str, str]:
    """If any key of a role is in a token, that role is."""
    tokens: dict[str, str] = {}
    for key in sorted(keys, key=lambda key: key.timing.get("Created", 0)):
        role = "ksk" if key.dnskey.is_entry_point else "zsk"
        if key.secret and IN_HSM in key.secret:
            tokens[role] = pkcs11_uri.token_of(key.secret[IN_HSM].decode())
        elif key.secret:
            tokens.setdefault(role, IN_FILES)
    return tokens
