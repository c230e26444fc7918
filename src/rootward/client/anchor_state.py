"""The file in which RFC 5011 state outlasts a restart."""

from pathlib import Path

import msgspec

from rootward.files import Versioned, from_json, to_json, write_atomically
from rootward.findings import files as faults
from rootward.findings.errors import Error
from rootward.resolver.rfc5011.tracker import Stored
from rootward.resolver.rfc5011.trust_point import State, TrackedKey
from rootward.wire import names, rdata, rtypes
from rootward.wire.records import Dnskey, Ds

_VERSION = 2
"""Version 1 lacks only the state "removed" and the revoked keys themselves, so it is read as it is."""


class _Key(msgspec.Struct, omit_defaults=True):
    """A `TrackedKey` as it is stored, with its records as text."""

    ds: str
    state: State
    until: int = 0
    introducers: list[str] = msgspec.field(default_factory=list, name="vouchers")
    key: str = ""


class _Point(msgspec.Struct):
    """A trust point: what was learnt starting from the `configured` anchors.

    Other anchors start afresh, and share only revocations.
    """

    zone: str
    configured: list[str]
    keys: list[_Key]


class _File(Versioned):
    """The contents of trust-anchors.json."""

    points: list[_Point]


class AnchorState:
    """The anchor tracker's `Storage`: trust-anchors.json in a state directory."""

    def __init__(self, directory: Path) -> None:
        self._path = directory / "trust-anchors.json"

    def load(self, zone: bytes, configured: tuple[Ds, ...]) -> Stored:
        points = [point for point in self._read() if point.zone == names.to_text(zone)]
        matching = [point for point in points if point.configured == _texts(configured)]
        all_keys = [key for point in points for key in point.keys]
        try:
            keys = list(map(_tracked, matching[0].keys)) if matching else None
            revoked = [_tracked(key) for key in all_keys if key.state is State.REVOKED]
        except ValueError as error:
            raise self._fault(error) from None
        return Stored(keys, revoked)

    def save(self, zone: bytes, configured: tuple[Ds, ...], keys: list[TrackedKey]) -> None:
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


def _tracked(key: _Key) -> TrackedKey:
    ds = _ds_from_text(key.ds)
    introducers = tuple(map(_ds_from_text, key.introducers))
    dnskey = None
    if key.key:
        dnskey = Dnskey.from_wire(rdata.from_words(rtypes.DNSKEY, key.key.split(), None))
    return TrackedKey(ds, key.state, key.until, introducers, dnskey)


def _ds_from_text(text: str) -> Ds:
    return Ds.from_wire(rdata.from_words(rtypes.DS, text.split(), None))


def _stored(tracked: TrackedKey) -> _Key:
    (ds,) = _texts((tracked.ds,))
    key = rdata.to_text(rtypes.DNSKEY, tracked.key.to_wire()) if tracked.key else ""
    return _Key(ds, tracked.state, tracked.until, _texts(tracked.introducers), key)
