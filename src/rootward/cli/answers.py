"""Print a validated answer, and end with its exit code."""

import sys
from typing import Any

import typer
from msgspec import structs

from rootward.cli import output
from rootward.resolver.resolution import Resolution
from rootward.wire.rrset import subject

COLOURS = {"secure": "green", "insecure": "yellow", "bogus": "red", "indeterminate": "red"}


def conclude(
    resolution: Resolution, name: bytes, rtype: int, old: dict[str, Any], *, as_json: bool, require_secure: bool
) -> None:
    """`old` has what a legacy dialect adds."""
    (_print_json if as_json else _print_text)(resolution, *subject(name, rtype), old)
    verdict = resolution.verdict
    if not verdict.is_usable or (require_secure and verdict.security != "secure"):
        raise typer.Exit(output.FAULTY)


def lines(resolution: Resolution) -> list[str]:
    return [line for rrset in resolution.answer for line in rrset.signed_by(()).to_lines()]


def _print_json(resolution: Resolution, name: str, rtype: str, old: dict[str, Any]) -> None:
    verdict = resolution.verdict
    output.print_json(
        {
            "name": name,
            "type": rtype,
            "security": verdict.security,
            "rcode": resolution.rcode.name,
            "answer": [line.replace("\t", " ") for line in lines(resolution)],
            "chain": [structs.asdict(step) for step in verdict.chain],
            "findings": [finding.to_json() for finding in verdict.findings],
            **old,
        }
    )


def _print_text(resolution: Resolution, name: str, rtype: str, old: dict[str, Any]) -> None:
    verdict = resolution.verdict
    outcome = f", {resolution.rcode.name}" if verdict.is_usable else ""
    if outcome == ", NOERROR" and rtype != "ANY" and not any(rrset.subject[1] == rtype for rrset in resolution.answer):
        outcome += " with no such record"
    if old:
        outcome += f" ({old['state']}" + ("" if old["distance"] is None else f", at distance {old['distance']}") + ")"
    print(f"{name} {rtype}: {output.coloured(verdict.security, COLOURS[verdict.security], sys.stdout)}{outcome}")
    for line in [*lines(resolution), *old.get("keys", ())]:
        print(line)
    if verdict.chain:
        width = max(len(step.name) + len(step.type) for step in verdict.chain) + 1
        print("\nChain of trust:")
        for step in verdict.chain:
            print(f"  {step.name + ' ' + step.type:<{width}}  {step.detail}")
    if verdict.findings:
        print()
        output.print_findings(verdict.findings, sys.stdout)
