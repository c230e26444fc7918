"""Verify a zone of any generation against anchor files, without letting the zone's sender choose the generation."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from rootward.dnssec import anchors
from rootward.dnssec.anchors import Anchor, Anchors
from rootward.findings import legacy as faults
from rootward.findings.errors import Error
from rootward.keys import ds
from rootward.legacy import boot, dialects, verify
from rootward.legacy.boot import Trusted
from rootward.legacy.keyring import LEGACY_ALGORITHMS
from rootward.parallel import Workers
from rootward.zone.zone import Zone
from rootward.zonecheck.verify import Report, VerifyOptions, verify_zone


@dataclass(frozen=True, slots=True)
class ZoneAnchors:
    """The trust anchors against which a zone is verified, for modern DNSSEC and for the legacy dialects."""

    modern: Anchors = field(default_factory=dict)
    legacy: Trusted = field(default_factory=Trusted)
    """KEY records, and the DS records that could have been made in 2002."""

    @staticmethod
    def read(paths: Iterable[Path], now: int, owner: bytes | None = None) -> "ZoneAnchors":
        """Read anchor files. `owner` is for records that name none.

        A file of neither kind is reported as a faulty modern file. Raises Error and OSError.
        """
        modern: list[Anchor] = []
        legacy_paths = []
        for path in paths:
            try:
                modern += anchors.read_files([path], now, owner)
            except Error:
                if not _has_legacy_keys(path):
                    raise
                legacy_paths.append(path)
        legacy = boot.read_files(legacy_paths)
        for anchor in modern:
            if anchor.ds.digest_type == ds.SHA1 and anchor.ds.algorithm in LEGACY_ALGORITHMS:
                legacy.digests.setdefault(anchor.zone, []).append(anchor.ds)
        return ZoneAnchors(anchors.by_zone(modern), legacy)

    @property
    def zones(self) -> set[bytes]:
        return self.modern.keys() | self.legacy.keys.keys() | self.legacy.digests.keys()

    def __bool__(self) -> bool:
        return bool(self.zones)

    def of(self, apex: bytes) -> "ZoneAnchors":
        """Only the anchors of one zone."""
        legacy = Trusted(
            {owner: keys for owner, keys in self.legacy.keys.items() if owner == apex},
            {owner: records for owner, records in self.legacy.digests.items() if owner == apex},
        )
        return ZoneAnchors({owner: records for owner, records in self.modern.items() if owner == apex}, legacy)

    def verify(self, zone: Zone, now: int, workers: Workers) -> Report:
        """Verify a zone in the generation that the anchors allow.

        Under modern anchors alone, a legacy zone is unsigned. Under legacy anchors alone, so is a modern zone.
        """
        apex = zone.apex_node()
        dialect = dialects.recognise(apex)
        has_legacy = bool(self.legacy.keys or self.legacy.digests)
        if has_legacy and (dialect or not self.modern):
            return verify.verify_zone(zone, dialects.likeliest(apex), now, self.legacy)
        if dialect and not self.modern:
            return verify.verify_zone(zone, dialect, now)
        return verify_zone(zone, now, workers, VerifyOptions(self.modern))


def read_modern(paths: Iterable[Path] | None, now: int, fix: str) -> list[Anchor]:
    """Read anchor files for a caller that knows no dialect, or give the root's anchors if `paths` is None.

    `fix` is the advice to give for a file of KEY records. Raises Error.
    """
    if paths is None:
        return anchors.read_texts(None, now)
    modern: list[Anchor] = []
    for path in paths:
        try:
            modern += anchors.read_files([path], now)
        except Error:
            if _has_legacy_keys(path):
                raise Error(faults.ANCHOR_IS_OLD(source=path, fix=fix)) from None
            raise
    return modern


def _has_legacy_keys(path: Path) -> bool:
    try:
        return bool(boot.read_files([path]).keys)
    except (Error, FileNotFoundError):  # FILE#ZONE is not itself a file.
        return False
