"""A survey as a file, for a bug report."""

from pathlib import Path

from rootward import text_files
from rootward.diagnose.survey import VERSION, Host, Survey
from rootward.files import from_json, to_json, write_atomically
from rootward.findings import diagnosis as faults
from rootward.findings.errors import Error
from rootward.findings.model import printable
from rootward.wire import names

_LATEST_TIME = 2**33
_MAX_16_BITS = 0xFFFF
_MAX_8_BITS = 0xFF


def save(survey: Survey, path: Path) -> None:
    write_atomically(path, [to_json(survey)])


def load(path: Path) -> Survey:
    """Read a saved survey. It may come from anyone, so its content is checked. Raises Error and OSError."""
    text = text_files.read_verbatim(path).encode("utf-8", "replace")
    try:
        survey = from_json(text, Survey, VERSION)
        hosts = _all_hosts(survey)
        _check_names(survey, hosts)
        _check_numbers(survey, hosts)
    except ValueError as error:
        raise Error(faults.DIAGNOSIS_FILE(path=path, cause=error)) from None
    for host in hosts:
        host.name = printable(host.name)
        host.address = printable(host.address)
    return survey


def _all_hosts(survey: Survey) -> list[Host]:
    hosts = list(survey.resolvers)
    for zone in survey.zones:
        hosts += zone.hosts
    return hosts


def _check_names(survey: Survey, hosts: list[Host]) -> None:
    """Raise ValueError unless every name is in lower-case wire form."""
    all_names = [survey.name, *survey.targets]
    all_names += [apex for apex, _ in survey.anchors]
    for zone in survey.zones:
        all_names += [zone.apex, *zone.delegated_to]
    for host in hosts:
        all_names += [exchange.name for exchange in host.exchanges]
    for name in all_names:
        if names.end_of(name, 0) != len(name) or name != name.lower():
            raise ValueError("a name is malformed")


def _check_numbers(survey: Survey, hosts: list[Host]) -> None:
    """Raise ValueError unless there is a zone, and every number fits its field."""
    bounded = [(survey.now, _LATEST_TIME), (survey.rtype, _MAX_16_BITS)]
    for host in hosts:
        bounded += [(exchange.rtype, _MAX_16_BITS) for exchange in host.exchanges]
    for _, ds in survey.anchors:
        bounded += [(ds.key_tag, _MAX_16_BITS), (ds.algorithm, _MAX_8_BITS), (ds.digest_type, _MAX_8_BITS)]
    is_in_range = all(0 <= number <= maximum for number, maximum in bounded)
    if not survey.zones or not is_in_range:
        raise ValueError("it has no zone, or a number is out of range")
