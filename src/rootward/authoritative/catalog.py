"""Write and read catalog zones (RFC 9432)."""

import hashlib
from collections.abc import Iterable
from typing import NamedTuple

from rootward.findings import serving as faults
from rootward.findings.errors import ZoneError
from rootward.wire import names, rtypes
from rootward.zone.nodes import rrsets_of
from rootward.zone.zone import Zone

_VERSION = b"\x012"


class Member(NamedTuple):
    label: bytes
    moves_to: bytes | None
    """The catalog that may take it over (§4.3.1)."""


def produce(apex: bytes, members: Iterable[bytes], serial: int) -> Zone:
    """A member's label follows from its name, so it is the same after any restart."""
    lines = [f"@ SOA invalid. invalid. {serial} 3600 600 2147483646 0", "@ NS invalid.", 'version TXT "2"']
    lines += [f"{hashlib.sha256(member).hexdigest()[:32]}.zones PTR {names.to_text(member)}" for member in members]
    return Zone.from_text("\n".join(["$TTL 0", *lines]), names.to_text(apex))


def members_of(zone: Zone) -> dict[bytes, Member]:
    """Raises ZoneError for a broken catalog, which must change nothing (§5.1)."""

    def broken(cause: str) -> ZoneError:
        return ZoneError(faults.CATALOG_BROKEN(zone.origin, cause=cause))

    rrsets = {
        (rrset.owner.lower(), rrset.rtype): rrset.rdatas for rrset in rrsets_of(zone.nodes.packed) if rrset.rdatas
    }
    if rrsets.get((names.child(b"version", zone.apex.lower()), rtypes.TXT)) != (_VERSION,):
        raise broken('its version is not the one TXT record "2"')
    members: dict[bytes, Member] = {}
    for (owner, rtype), targets in rrsets.items():
        if rtype == rtypes.PTR and names.parent(owner) == names.child(b"zones", zone.apex.lower()):
            moves = rrsets.get((names.child(b"coo", owner), rtypes.PTR), ())
            if len(targets) > 1 or len(moves) > 1:
                raise broken(f"there are several PTR records for {names.to_text(owner)[:-1]}")
            if targets[0].lower() in members:
                raise broken(f"it lists {names.to_text(targets[0])[:-1]} twice")
            members[targets[0].lower()] = Member(names.first_label(owner), moves[0].lower() if moves else None)
    return members
