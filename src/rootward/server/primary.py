"""A zone that comes from a file, and the dynamic updates to it. Neither side's changes are ever dropped."""

import logging
import os
import stat
import time
from pathlib import Path
from typing import NamedTuple

from rootward.authority.search import apex_node
from rootward.authority.update import Grant, Rejected, apply_update
from rootward.findings import serving as faults
from rootward.findings.errors import ZoneError
from rootward.parallel import Workers, available_cores
from rootward.server.publisher import Publisher, is_signed, report
from rootward.server.serve_config import ZoneRules
from rootward.server.zone_signing import source_apex
from rootward.signer.sign import with_digest
from rootward.signer.sign_spans import own_data
from rootward.signer.verify import check_zone
from rootward.store.version import About, Version
from rootward.wire.message import Message, Rcode
from rootward.wire.rrset import serial_of
from rootward.zone import reader
from rootward.zone.merge import merge
from rootward.zone.nodes import Node, NodeTable, pack, unpack
from rootward.zone.zone import Zone

Stamp = tuple[bytes, int, int]
_log = logging.getLogger(__name__)
_SETTLED_AFTER = 2_000_000_000
"""Nanoseconds. A file that changed more recently could change again and keep its stamp."""


class Loaded(NamedTuple):
    zone: Zone
    stamps: list[Stamp]


def _stamp(path: bytes) -> Stamp:
    status = os.stat(path)
    return path, status.st_ctime_ns if stat.S_ISREG(status.st_mode) else time.time_ns(), status.st_size


def is_as_stored(about: About, rules: ZoneRules) -> bool:
    """Whether the stored version is what reading the file again would give."""
    if about.path != rules.path or not about.stamps or rules.chosen.sign not in (None, bool(about.signing)):
        return False
    try:
        return all(_stamp(stamp[0]) == stamp for stamp in about.stamps)
    except OSError:
        return False


def read(rules: ZoneRules) -> Loaded:
    started, included = time.time_ns(), list[Path]()
    with Workers(available_cores()) as workers:
        zone = reader.read_file(Path(os.fsdecode(rules.path)), rules.apex, workers, included)
    stamps = [_stamp(path) for path in (rules.path, *(os.fsencode(path.absolute()) for path in included))]
    return Loaded(zone, stamps if all(changed < started - _SETTLED_AFTER for _, changed, _ in stamps) else [])


def load(publisher: Publisher, loaded: Loaded) -> None:
    previous, bases = publisher.current(), {}
    with publisher.store.view() as view:
        if version := view.zone(publisher.apex):
            bases = dict(version.bases.items())
    zone, kept = _with_updates(loaded.zone, previous, bases) if previous and bases else (loaded.zone, {})
    is_signed_elsewhere = is_signed(loaded.zone.apex_node()) and not publisher.signs(loaded.zone)
    if kept and is_signed_elsewhere:
        raise ZoneError(faults.UPDATES_UNSIGNED(zone.origin))
    with Workers(available_cores()) as workers:
        findings = check_zone(zone, workers)
    if not findings.ok:
        raise ZoneError(*findings.findings)
    report(publisher.name, findings.findings)

    def note(version: Version) -> None:
        about = version.about
        about.path, about.stamps, about.is_active = publisher.rules.path, loaded.stamps, True
        about.refreshed, about.is_expired, about.source_serial, about.catalog = None, False, None, b""
        about.is_renumbered = serial_of(version.soa) != loaded.zone.serial
        version.bases.clear()
        for key, packed in kept.items():
            version.bases.write(key, packed)

    about = publisher.about()
    owns_serial = bool(bases or publisher.rules.takes_updates or about.signing or about.is_renumbered)
    zone = with_digest(zone, None) if kept else zone
    publisher.publish(zone, previous, note, owns_serial=owns_serial and not is_signed_elsewhere)
    if kept:
        _log.info(
            "%s: kept the dynamic updates to %d of its names, which its file does not have", zone.origin, len(kept)
        )


def _with_updates(file: Zone, served: Zone, bases: dict[bytes, bytes]) -> tuple[Zone, dict[bytes, bytes]]:
    """The merged zone, and as the file now has them, the names at which it still differs from the file."""
    nodes, kept = dict(iter(file.nodes)), {}
    for key, base in bases.items():
        is_apex, whole = key == file.nodes.keys[0], own_data(file.nodes.get(key) or {})
        edited = _updatable(whole, is_apex)
        merged = merge(_updatable(unpack(base), is_apex), _updatable(served.nodes.get(key) or {}, is_apex), edited)
        if merged != edited:
            kept[key] = pack(edited)
            nodes[key] = pack(merged | {rtype: whole[rtype] for rtype in whole.keys() - edited.keys()})
            if not merged:
                del nodes[key]
    return Zone(file.apex, NodeTable.of(nodes), file.hashed, file.findings), kept


def _updatable(node: Node, is_apex: bool) -> Node:
    return source_apex(node) if is_apex else own_data(node)


def update(publisher: Publisher, message: Message, grants: list[Grant], request: bytes) -> tuple[Rcode, str]:
    """A request that has come before gets its first outcome again, and changes nothing."""
    signing, now = publisher.signing(), int(publisher.clock())
    try:
        with publisher.store.change(now, must_last=True) as change:
            if outcome := change.outcome_of(request):
                return Rcode(outcome[0]), outcome[1]
            version = change.edit(publisher.apex)
            if version.about.serial is None:
                return Rcode.SERVFAIL, "the zone has not loaded"
            if not signing and is_signed(apex_node(version)):
                raise Rejected(Rcode.REFUSED, "the zone is signed elsewhere, and a change would break its signatures")
            apply_update(version, message, grants)
            for touched in version.nodes.touched:
                if version.bases.raw(touched) is None:
                    version.bases.write(touched, pack(own_data(version.nodes.before(touched))))
            if version.nodes.touched:
                publisher.finish(version, signing)
            change.note_outcome(request, Rcode.NOERROR, "", now)
        return Rcode.NOERROR, f"serial {version.about.serial}"
    except (Rejected, ZoneError) as error:
        rcode = error.rcode if isinstance(error, Rejected) else Rcode.REFUSED
        with publisher.store.change(now) as change:
            change.note_outcome(request, rcode, str(error), now)
        return rcode, str(error)
