"""Verify a zone of any generation against anchor files, without letting the zone's sender choose the generation."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from rootward.dnssec import anchors
from rootward.dnssec.anchors import Anchor, Anchors
from rootward.findings import legacy
from rootward.findings.errors import Error
from rootward.keys import ds
from rootward.legacy import boot, dialects, verify
from rootward.legacy.boot import Trusted
from rootward.legacy.keyring import OF_THEIR_TIME
from rootward.parallel import Workers
from rootward.zone.zone import Zone
from rootward.zonecheck.verify import Report, VerifyOptions, verify_zone


@dataclass(frozen=True, slots=True)
class ZoneAnchors:
    modern: Anchors = field(default_factory=dict)
    old: Trusted = field(default_factory=Trusted)
    """KEY records, and the DS records that could have been made in 2002."""

    @staticmethod
    def read(paths: Iterable[Path], now: int, owner: bytes | None = None) -> "ZoneAnchors":
        """`owner` is for records that name none. A file of neither kind is reported as a modern one.

        Raises Error and OSError.
        """
        listed: list[Anchor] = []
        old_paths = []
        for path in paths:
            try:
                listed += anchors.read_files([path], now, owner)
            except Error:
                if not _has_old_keys(path):
                    raise
                old_paths.append(path)
        old = boot.read_files(old_paths)
        for anchor in listed:
            if anchor.ds.digest_type == ds.SHA1 and anchor.ds.algorithm in OF_THEIR_TIME:
                old.digests.setdefault(anchor.zone, []).append(anchor.ds)
        return ZoneAnchors(anchors.by_zone(listed), old)

    @property
    def zones(self) -> set[bytes]:
        return self.modern.keys() | self.old.keys.keys() | self.old.digests.keys()

    def __bool__(self) -> bool:
        return bool(self.zones)

    def of(self, apex: bytes) -> "ZoneAnchors":
        """Those of one zone."""
        old = Trusted(
            {owner: keys for owner, keys in self.old.keys.items() if owner == apex},
            {owner: records for owner, records in self.old.digests.items() if owner == apex},
        )
        return ZoneAnchors({owner: records for owner, records in self.modern.items() if owner == apex}, old)

    def verify(self, zone: Zone, now: int, workers: Workers) -> Report:
        """Under modern anchors alone, a legacy zone is unsigned. Under old ones alone, so is a modern zone."""
        apex = zone.apex_node()
        dialect = dialects.recognise(apex)
        has_old = bool(self.old.keys or self.old.digests)
        if has_old and (dialect or not self.modern):
            return verify.verify_zone(zone, dialects.likeliest(apex), now, self.old)
        if dialect and not self.modern:
            return verify.verify_zone(zone, dialect, now)
        return verify_zone(zone, now, workers, VerifyOptions(self.modern))


def read_modern(paths: Iterable[Path] | None, now: int, fix: str) -> list[Anchor]:
    """The anchors of a reader that knows no dialect, or else the root's. `fix` is for a file of KEYs. Raises Error."""
    if paths is None:
        return anchors.read_texts(None, now)
    listed: list[Anchor] = []
    for path in paths:
        try:
            listed += anchors.read_files([path], now)
        except Error:
            if _has_old_keys(path):
                raise Error(legacy.ANCHOR_IS_OLD(source=path, fix=fix)) from None
            raise
    return listed


def _has_old_keys(path: Path) -> bool:
    try:
        return bool(boot.read_files([path]).keys)
    except (Error, FileNotFoundError):  # FILE#ZONE is not itself a file.
        return False
