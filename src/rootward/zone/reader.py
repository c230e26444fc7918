"""Read a master file as a zone, or as loose records."""

from pathlib import Path
from typing import BinaryIO

from rootward.parallel import Workers
from rootward.wire.rrset import RRset
from rootward.zone import loader
from rootward.zone.nodes import rrsets_of
from rootward.zone.zone import Zone, zone_of


def read_file(
    path: Path, origin: bytes | None = None, workers: Workers | None = None, included: list[Path] | None = None
) -> Zone:
    """Read the zone in a file, and add the paths of the files that it includes to `included`."""
    with path.open("rb") as stream:
        return read_stream(stream, str(path), origin, workers, path=path, included=included)


def read_stream(
    stream: BinaryIO,
    file: str,
    origin: bytes | None = None,
    workers: Workers | None = None,
    *,
    path: Path | None = None,
    may_include: bool = True,
    included: list[Path] | None = None,
) -> Zone:
    """Read the zone in a stream, which findings call `file`. Raises ZoneError with all the errors in it."""
    return zone_of(
        loader.load_zone(stream, file, origin, workers, path=path, may_include=may_include, included=included)
    )


def read_rrsets(stream: BinaryIO, file: str, default_ttl: int = 0) -> list[RRset]:
    """Read loose records, as in a key file or a list of trust anchors. Raises ZoneError."""
    tables = loader.load_records(stream, file, default_ttl)
    return list(rrsets_of(tables.nodes.values()))
