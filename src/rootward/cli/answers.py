"""Print a validated answer, and end with its exit code."""

import sys
from typing import NamedTuple

import typer
from msgspec import structs

from rootward.cli import output
from rootward.resolver.resolution import Resolution
from rootward.wire.rrset import subject

COLOURS = {"secure": "green", "insecure": "yellow", "bogus": "red", "indeterminate": "red"}


class LegacyDetails(NamedTuple):
    """What an answer in a dialect has beyond a modern one. The field names are those of the JSON output."""

    state: str
    """The security status, in that generation's own word."""
    distance: int | None
    keys: list[str]
    """A description of each KEY record in the answer."""


def conclude(
    resolution: Resolution,
    name: bytes,
    rtype: int,
    legacy: LegacyDetails | None,
    *,
    as_json: bool,
    require_secure: bool,
) -> None:
    """Print the answer with its chain of trust, and exit with 1 unless it may be used."""
    name_text, type_text = subject(name, rtype)
    if as_json:
        _print_json(resolution, name_text, type_text, legacy)
    else:
        _print_text(resolution, name_text, type_text, legacy)
    verdict = resolution.verdict
    if not verdict.is_usable or (require_secure and verdict.security != "secure"):
        raise typer.Exit(output.FAULTY)


def _lines(resolution: Resolution) -> list[str]:
    """The answer's records as in a zone file, without their signatures."""
    return [line for rrset in resolution.answer for line in rrset.signed_by(()).to_lines()]


def answer_as_json(resolution: Resolution) -> list[str]:
    return [line.replace("\t", " ") for line in _lines(resolution)]


def _print_json(resolution: Resolution, name: str, rtype: str, legacy: LegacyDetails | None) -> None:
    verdict = resolution.verdict
    result = {
        "name": name,
        "type": rtype,
        "security": verdict.security,
        "rcode": resolution.rcode.name,
        "answer": answer_as_json(resolution),
        "chain": [structs.asdict(step) for step in verdict.chain],
        "findings": output.findings_as_json(verdict.findings),
    }
    if legacy:
        result |= legacy._asdict()
    output.print_json(result)


def _headline(resolution: Resolution, name: str, rtype: str, legacy: LegacyDetails | None) -> str:
    """The question, the security status and the response code."""
    verdict = resolution.verdict
    headline = f"{name} {rtype}: {output.coloured(verdict.security, COLOURS[verdict.security], sys.stdout)}"
    if verdict.is_usable:
        headline += f", {resolution.rcode.name}"
        has_type = rtype == "ANY" or any(rrset.subject[1] == rtype for rrset in resolution.answer)
        if resolution.rcode.name == "NOERROR" and not has_type:  # NODATA
            headline += " with no such record"
    if legacy and legacy.distance is None:
        headline += f" ({legacy.state})"
    elif legacy:
        headline += f" ({legacy.state}, at distance {legacy.distance})"
    return headline


def _print_text(resolution: Resolution, name: str, rtype: str, legacy: LegacyDetails | None) -> None:
    verdict = resolution.verdict
    print(_headline(resolution, name, rtype, legacy))
    for line in _lines(resolution):
        print(line)
    if legacy:
        for line in legacy.keys:
            print(line)
    if verdict.chain:
        width = max(len(step.name) + len(step.type) for step in verdict.chain) + 1
        print("\nChain of trust:")
        for step in verdict.chain:
            print(f"  {step.name + ' ' + step.type:<{width}}  {step.detail}")
    if verdict.findings:
        print()
        output.print_findings(verdict.findings, sys.stdout)
