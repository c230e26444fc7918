"""Where a zone's private keys live: in files, or in a PKCS#11 token. A successor is made where its predecessor is."""

from collections.abc import Iterable, Mapping

from rootward.keys import pkcs11_uri
from rootward.keys.key import IN_HSM, Key

IN_FILES = ""
"""Stands in the place of a token's URI."""


def of(keys: Iterable[Key]) -> dict[str, str]:
    """Where the keys of each role live, as the history stores it. The history must hold no PIN."""
    locations = _locations(keys)
    for role, location in locations.items():
        if location != IN_FILES:
            locations[role] = pkcs11_uri.without_pin(location)
    return locations


def for_new_key(role: str, setting: str | None, keys: Iterable[Key], recorded: Mapping[str, str]) -> str | None:
    """The token in which to make a KSK or a ZSK, or None for files. The policy's `hsm` setting decides if it is given.

    A zone's first key of a role goes where the key of the other role is.
    """
    if setting is not None:
        return setting or None
    locations = {**recorded, **_locations(keys)}
    location_of_other_role = next(iter(locations.values()), IN_FILES)
    return locations.get(role, location_of_other_role) or None


def _locations(keys: Iterable[Key]) -> dict[str, str]:
    """A token's URI or `IN_FILES` for each role. If any key of a role is in a token, that role is."""
    locations: dict[str, str] = {}
    for key in sorted(keys, key=lambda key: key.timing.get("Created", 0)):
        role = "ksk" if key.dnskey.is_entry_point else "zsk"
        if key.secret and IN_HSM in key.secret:
            locations[role] = pkcs11_uri.token_of(key.secret[IN_HSM].decode())
        elif key.secret:
            locations.setdefault(role, IN_FILES)
    return locations
