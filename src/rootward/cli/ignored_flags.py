"""Warn of the flags that have no effect in the mode that a command was given.

Each `of_COMMAND` function finds those flags, and prints the warnings on standard error. It returns the warnings that
belong in the command's JSON result. Exit codes do not change.
"""

import re
import sys
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from rootward.cli import output
from rootward.findings.files import SETTING_IGNORED
from rootward.findings.model import Finding

if TYPE_CHECKING:
    from rootward.keymgr.tasks.ds_input import DsInput
    from rootward.keymgr.tasks.sign_request import SignResult
    from rootward.keys.key import Key
    from rootward.transaction.script import Action
    from rootward.zone.zone import Zone
    from rootward.zonecheck.verify import Report

_NO_POLICY_IN_DIALECT = "a dialect takes every algorithm of its time"
_NAMES_A_KEY = "[:;?&](object|id)="
"""Found in a PKCS#11 URI that names a key, and not only a token."""


class _Warnings:
    """The warnings about one command line."""

    def __init__(self, context: typer.Context) -> None:
        self._context = context
        self._findings: list[Finding] = []

    def add(self, setting: object, cause: str, fix: str) -> None:
        self._findings.append(SETTING_IGNORED(setting=setting, cause=cause, fix=fix))

    def if_given(self, flags: Collection[str], cause: str, fix: str = "leave it out.") -> None:
        """Add a warning for each of these flags that the user gave. A switch is named by its first form."""
        for parameter in self._context.command.params:
            name = parameter.name or ""
            source = self._context.get_parameter_source(name)
            if parameter.opts[0] in flags and source and source.name == "COMMANDLINE":
                is_negated = self._context.params[name] is False
                spellings = parameter.secondary_opts if is_negated else parameter.opts
                self.add(spellings[0], cause, fix)

    def about_algorithm_policy(self) -> None:
        """Warn of --algorithm-policy in a dialect, unless it is `historic`, which a dialect amounts to."""
        if self._context.params["algorithm_policy"] != "historic":
            self.if_given(["--algorithm-policy"], _NO_POLICY_IN_DIALECT)

    def report(self) -> list[Finding]:
        """Print the warnings. Returns those to add to the command's result: all under --json, or else none."""
        output.print_findings(self._findings, sys.stderr)
        if self._context.params.get("as_json"):
            return self._findings
        return []


def of_sign(context: typer.Context, result: "SignResult", keys: Path, algorithms: Sequence[int]) -> list[Finding]:
    """Judge by the zone that was written, since the policy and the key state have had their say in that."""
    from rootward.wire import algorithm_numbers, rtypes
    from rootward.zonecheck.apex import zone_keys

    warnings = _Warnings(context)
    values = context.params
    if values["dialect"]:
        _sign_in_dialect(warnings, context, result.outcome.zone, keys)
    elif not result.is_signed:
        spans = ["--validity", "--refresh", "--jitter", "--inception", "--expiration"]
        fix = "leave it out, or turn DNSSEC on with `rootward roll --on`."
        warnings.if_given(["--algorithm", "--nsec3", "--opt-out", *spans], "DNSSEC has been turned off", fix)
        if not result.outcome.zone.apex_rdatas(rtypes.ZONEMD):
            warnings.if_given(["--zonemd"], "DNSSEC has been turned off", fix)
    else:
        published = {key.algorithm for key in zone_keys(result.outcome.zone)}
        for number in sorted(set(algorithms) - published):
            cause = "it is for a zone's first key, and the policy or a rollover has chosen another algorithm"
            fix = "leave it out, or change the algorithm in the policy or with `rootward roll --algorithm`."
            warnings.add(f"--algorithm {algorithm_numbers.to_text(number)}", cause, fix)
        if (values["nsec3"] or values["opt_out"]) and not result.outcome.zone.apex_rdatas(rtypes.NSEC3PARAM):
            cause = "caches may still hold a key whose algorithm predates NSEC3"
            warnings.if_given(["--nsec3", "--opt-out"], cause, "go on signing; it acts once that key has gone.")
    return warnings.report()


def _sign_in_dialect(warnings: _Warnings, context: typer.Context, zone: "Zone", keys: Path) -> None:
    from rootward.keymgr.key_directory import KeyDirectory

    warnings.if_given(["--nsec3"], "a dialect denies with NXT")
    warnings.if_given(["--jitter"], "in a dialect, all signatures expire together")
    warnings.if_given(["--force"], "a dialect has no record of the DS or of caches to forget")
    warnings.if_given(["--take-over"], "`serve` does not sign in a dialect")
    warnings.about_algorithm_policy()
    if not context.params["verify"]:
        warnings.if_given(["--verify"], "a zone in a dialect is always verified")
    if context.params["jobs"] != 1:
        warnings.if_given(["--jobs"], "a zone in a dialect is signed in one process")
    if policy := KeyDirectory(keys, zone.apex).policy_path:
        warnings.add(policy, "a dialect has no policy", "give flags instead, and keep this zone's keys elsewhere.")


def of_verify(context: typer.Context, report: "Report", *, is_legacy: bool) -> list[Finding]:
    warnings = _Warnings(context)
    if is_legacy:
        warnings.about_algorithm_policy()
    elif report.ok and report.first_expiration is None:
        fix = "leave it out, or give --anchor to fail on a zone that is not signed."
        warnings.if_given(["--expires-within", "--algorithm-policy"], "the zone has no signatures", fix)
    return warnings.report()


def of_roll(context: typer.Context, algorithm: int | None, in_use: Collection[int]) -> list[Finding]:
    """`in_use` has the algorithms of the keys that were staying before this rollover."""
    warnings = _Warnings(context)
    if algorithm is None:
        warnings.if_given(["--algorithm-policy"], "it only says what --algorithm may be")
    elif set(in_use) != {algorithm}:
        warnings.if_given(["--role"], "a change of algorithm replaces every key")
    return warnings.report()


def of_keygen(context: typer.Context, key: "Key") -> list[Finding]:
    from rootward.keys.algorithms import ALGORITHMS
    from rootward.wire import algorithm_numbers

    warnings = _Warnings(context)
    values = context.params
    if key.algorithm not in ALGORITHMS or ALGORITHMS[key.algorithm].modulus_bits(key.dnskey.public_key) is None:
        cause = f"every key of {algorithm_numbers.to_text(key.algorithm)} has the same size"
        warnings.if_given(["--bits"], cause, "leave it out, or give --algorithm RSASHA256.")
    elif re.search(_NAMES_A_KEY, values["hsm"] or ""):
        warnings.if_given(["--bits"], "the URI names a key that is in the token already")
    if values["dialect"]:
        warnings.about_algorithm_policy()
        if values["role"] in ("ksk", "zsk"):
            warnings.if_given(["--role"], "in a dialect, every zone key signs everything")
    return warnings.report()


def of_ds(context: typer.Context, source: "DsInput") -> list[Finding]:
    warnings = _Warnings(context)
    if source.ignores_origin:
        warnings.if_given(["--origin"], "a key file names its own zone")
    if context.params["include_unsafe"]:
        warnings.if_given(["--keys"], "--all prints every DS, whatever the history says")
    elif any(zone.is_legacy for zone in source.zones):
        warnings.if_given(["--keys"], "a dialect's keys have no history")
    if context.params["as_json"]:
        warnings.if_given(["--format"], "--json gives both the records and their fields")
    return warnings.report()


def of_dump(context: typer.Context, zone: "Zone") -> list[Finding]:
    """`zone` is as it will be written."""
    from rootward.legacy.dialects import has_any_signing

    warnings = _Warnings(context)
    if has_any_signing(zone.apex_node()):
        fix = "leave it out, or take the unsigned zone from its signer."
        warnings.if_given(["--unsigned"], "the zone was signed elsewhere, and keeps its signatures", fix)
    if context.params["state"]:
        warnings.if_given(["--config"], "it only names the state directory, and --state overrides that")
    return warnings.report()


def of_lookup(context: typer.Context, *, has_server: bool) -> list[Finding]:
    warnings = _Warnings(context)
    values = context.params
    if has_server:
        _only_the_server(warnings, ["--root-hints", "--upstream-port", "--address-family"])
    if has_server or values["iterate"] or values["root_hints"]:
        warnings.if_given(["--fallback"], "the system's resolver is not asked")
    elif not values["fallback"]:
        warnings.if_given(
            ["--upstream-port", "--address-family"], "with --no-fallback, only the system's resolver is asked"
        )
    if values["dialect"]:
        warnings.about_algorithm_policy()
    return warnings.report()


def of_explain(context: typer.Context, *, has_server: bool) -> list[Finding]:
    warnings = _Warnings(context)
    if context.params["load"]:
        warnings.if_given(["--upstream-port", "--timeout"], "--load asks no server")
    elif has_server and not context.params["root_hints"]:
        _only_the_server(warnings, ["--upstream-port"])
    return warnings.report()


def _only_the_server(warnings: _Warnings, flags: Collection[str]) -> None:
    cause = "only the server that is given with @ is asked"
    warnings.if_given(flags, cause, "leave it out; a server's port is written as in @ADDRESS:PORT.")


def of_update(context: typer.Context, actions: Sequence["Action"]) -> None:
    warnings = _Warnings(context)
    script_keys = [update.key for action, update in actions if action == "send"]
    if script_keys and all(script_keys):
        warnings.if_given(["--key"], "the script's own key signs every update", "remove one of the two.")
    if context.params["dialect"] == "rfc2535":
        warnings.if_given(["--dialect"], "rfc2535 signs messages as today's DNSSEC does")
    elif not context.params["key"] and not context.params["server_key"]:
        warnings.if_given(["--dialect"], "it only says how --key and --server-key are read")
    if not any(script_keys):
        _about_clock(warnings, context)
    warnings.report()


def of_transfer(context: typer.Context) -> None:
    warnings = _Warnings(context)
    if not context.params["tls_cert"]:
        warnings.if_given(["--tls-key"], "there is no certificate to go with it", "give --tls-cert.")
    if not context.params["anchor"]:
        _about_clock(warnings, context)
    warnings.report()


def _about_clock(warnings: _Warnings, context: typer.Context) -> None:
    if not context.params["key"] and not context.params["server_key"]:
        warnings.if_given(["--now"], "no message is signed, and no signature's time is checked")
