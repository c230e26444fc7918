"""Write and read catalog zones (RFC 9432)."""

import hashlib
from collections.abc import Iterable
from typing import NamedTuple

from rootward.findings import serving as faults
from rootward.findings.errors import ZoneError
from rootward.wire import names, rtypes
from rootward.zone.nodes import rrsets_of
from rootward.zone.zone import Zone

_SCHEMA_VERSION = b"\x012"
"""The data of the TXT record "2" (§4.2.1)."""
_LABEL_LENGTH = 32


class Member(NamedTuple):
    """What a catalog says about one member zone."""

    label: bytes
    """The member's unique label in the catalog (§4.1)."""
    moves_to: bytes | None
    """The catalog that may take the member over: its change of ownership property (§4.3.1)."""


def produce(apex: bytes, members: Iterable[bytes], serial: int) -> Zone:
    """Build the catalog zone that lists these member zones.

    A member's label follows from its name, so the label is the same after any restart.
    """
    lines = ["$TTL 0", f"@ SOA invalid. invalid. {serial} 3600 600 2147483646 0", "@ NS invalid.", 'version TXT "2"']
    for member in members:
        label = hashlib.sha256(member).hexdigest()[:_LABEL_LENGTH]
        lines.append(f"{label}.zones PTR {names.to_text(member)}")
    return Zone.from_text("\n".join(lines), names.to_text(apex))


def members_of(zone: Zone) -> dict[bytes, Member]:
    """The member zones of a catalog, by their names in lower case.

    Raises ZoneError for a broken catalog, which must change nothing (§5.1).
    """

    def broken(cause: str) -> ZoneError:
        return ZoneError(faults.CATALOG_BROKEN(zone.origin, cause=cause))

    apex = zone.apex.lower()
    rdatas: dict[tuple[bytes, int], tuple[bytes, ...]] = {}
    for rrset in rrsets_of(zone.nodes.packed):
        if rrset.rdatas:
            rdatas[rrset.owner.lower(), rrset.rtype] = rrset.rdatas
    if rdatas.get((names.child(b"version", apex), rtypes.TXT)) != (_SCHEMA_VERSION,):
        raise broken('its version is not the one TXT record "2"')

    members_node = names.child(b"zones", apex)
    members: dict[bytes, Member] = {}
    for (owner, rtype), targets in rdatas.items():
        if rtype != rtypes.PTR or names.parent(owner) != members_node:
            continue
        new_catalogs = rdatas.get((names.child(b"coo", owner), rtypes.PTR), ())
        if len(targets) > 1 or len(new_catalogs) > 1:
            raise broken(f"there are several PTR records for {names.to_text(owner)[:-1]}")
        member = targets[0].lower()
        if member in members:
            raise broken(f"it lists {names.to_text(targets[0])[:-1]} twice")
        moves_to = new_catalogs[0].lower() if new_catalogs else None
        members[member] = Member(names.first_label(owner), moves_to)
    return members
