"""The file in which RFC 5011 state outlasts a restart."""

from pathlib import Path

import msgspec

from rootward.files import Versioned, from_json, to_json, write_atomically
from rootward.findings import files as faults
from rootward.findings.errors import Error
from rootward.resolver.rfc5011.tracker import Stored
from rootward.resolver.rfc5011.trust_point import State, Tracked
from rootward.wire import names, rdata, rtypes
from rootward.wire.records import Dnskey, Ds

_VERSION = 2
"""Version 1 lacks only the state "removed" and the revoked keys themselves, so it is read as it is."""


class _Key(msgspec.Struct, omit_defaults=True):
    ds: str
    state: State
    until: int = 0
    vouchers: list[str] = []
    key: str = ""


class _Point(msgspec.Struct):
    """What was learnt starting from these anchors. Other anchors start afresh, and share only revocations."""

    zone: str
    configured: list[str]
    keys: list[_Key]


class _File(Versioned):
    points: list[_Point]


class AnchorState:
    def __init__(self, directory: Path) -> None:
        self._path = directory / "trust-anchors.json"

    def load(self, zone: bytes, configured: tuple[Ds, ...]) -> Stored:
        points = [point for point in self._read() if point.zone == names.to_text(zone)]
        own = [point for point in points if point.configured == _texts(configured)]
        try:
            keys = list(map(_tracked, own[0].keys)) if own else None
            revoked = [_tracked(key) for point in points for key in point.keys if key.state is State.REVOKED]
        except ValueError as error:
            raise self._fault(error) from None
        return Stored(keys, revoked)

    def save(self, zone: bytes, configured: tuple[Ds, ...], keys: list[Tracked]) -> None:
        listed = list(map(_stored, keys))
        new = _Point(names.to_text(zone), _texts(configured), listed)
        others = [point for point in self._read() if (point.zone, point.configured) != (new.zone, new.configured)]
        self._path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(self._path, [to_json(_File(_VERSION, [*others, new]))])

    def _read(self) -> list[_Point]:
        try:
            return from_json(self._path.read_bytes(), _File, _VERSION, oldest=1).points
        except FileNotFoundError:
            return []
        except ValueError as error:
            raise self._fault(error) from None

    def _fault(self, cause: object) -> Error:
        return Error(faults.ANCHOR_STATE(path=self._path, cause=cause))


def _texts(records: tuple[Ds, ...]) -> list[str]:
    return sorted({rdata.to_text(rtypes.DS, record.to_wire()) for record in records})


def _tracked(key: _Key) -> Tracked:
    ds, *vouchers = (Ds.from_wire(rdata.from_words(rtypes.DS, text.split(), None)) for text in (key.ds, *key.vouchers))
    dnskey = Dnskey.from_wire(rdata.from_words(rtypes.DNSKEY, key.key.split(), None)) if key.key else None
    return Tracked(ds, key.state, key.until, tuple(vouchers), dnskey)


def _stored(tracked: Tracked) -> _Key:
    (ds,) = _texts((tracked.ds,))
    key = rdata.to_text(rtypes.DNSKEY, tracked.key.to_wire()) if tracked.key else ""
    return _Key(ds, tracked.state, tracked.until, _texts(tracked.vouchers), key)
