"""A survey as a file, for a bug report."""

from pathlib import Path

from rootward import text_files
from rootward.diagnose.survey import VERSION, Survey
from rootward.files import from_json, to_json, write_atomically
from rootward.findings import diagnosis as faults
from rootward.findings.errors import Error
from rootward.findings.model import printable
from rootward.wire import names

_LATEST = 2**33


def save(survey: Survey, path: Path) -> None:
    write_atomically(path, [to_json(survey)])


def load(path: Path) -> Survey:
    """It comes from someone else, so nothing in it is taken on trust. Raises Error and OSError."""
    text = text_files.read_verbatim(path).encode("utf-8", "replace")
    try:
        _check(survey := from_json(text, Survey, VERSION))
    except ValueError as error:
        raise Error(faults.DIAGNOSIS_FILE(path=path, cause=error)) from None
    return survey


def _check(survey: Survey) -> None:
    hosts = [*survey.resolvers, *(host for zone in survey.zones for host in zone.hosts)]
    listed = [survey.name, *survey.targets, *(zone for zone, _ in survey.anchors)]
    listed += [name for zone in survey.zones for name in (zone.apex, *zone.delegated_to)]
    listed += [exchange.name for host in hosts for exchange in host.exchanges]
    if any(names.end_of(name, 0) != len(name) or name != name.lower() for name in listed):
        raise ValueError("a name is malformed")
    numbers = [(survey.now, _LATEST), (survey.rtype, 0xFFFF), *((e.rtype, 0xFFFF) for h in hosts for e in h.exchanges)]
    numbers += [
        pair for _, ds in survey.anchors for pair in ((ds.key_tag, 0xFFFF), (ds.algorithm, 255), (ds.digest_type, 255))
    ]
    if not survey.zones or any(not 0 <= number <= most for number, most in numbers):
        raise ValueError("it has no zone, or a number is out of range")
    for host in hosts:
        host.name, host.address = printable(host.name), printable(host.address)
