from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from rootward.cli import options


class Serial(StrEnum):
    KEEP = "keep"
    INCREMENT = "increment"
    UNIXTIME = "unixtime"
    DATE = "date"


def sign(
    context: typer.Context,
    file: options.ZoneFile,
    origin: options.Origin = None,
    keys: Annotated[
        Path | None,
        typer.Option("--keys", "-K", metavar="DIR", help="The directory for keys. [default: keys beside FILE]"),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-f", metavar="FILE", help="Where to write, or - for standard output. [default: FILE.signed]"
        ),
    ] = None,
    algorithm: Annotated[
        list[str] | None,
        typer.Option(
            "--algorithm", "-a", metavar="A", help="Of the first key; may be repeated. [default: ECDSAP256SHA256]"
        ),
    ] = None,
    nsec3: Annotated[
        bool | None, typer.Option("--nsec3/--nsec", help="How to deny. [default: as before, or as FILE shows; or NSEC]")
    ] = None,
    opt_out: Annotated[bool, typer.Option("--opt-out", help="NSEC3 that leaves out unsigned delegations.")] = False,
    zonemd: Annotated[bool, typer.Option("--zonemd", help="Add a digest of the whole zone.")] = False,
    validity: Annotated[
        str | None, typer.Option(metavar="SPAN", help="How long signatures last. [default: 14d]")
    ] = None,
    refresh: Annotated[
        str | None, typer.Option(metavar="SPAN", help="Renew them with this much left. [default: 5d]")
    ] = None,
    jitter: Annotated[
        str | None, typer.Option(metavar="SPAN", help="Spread their expiry over this. [default: 12h]")
    ] = None,
    inception: Annotated[
        str | None, typer.Option(metavar="TIME", help="When they start: a time, or -1h. [default: -1h]")
    ] = None,
    expiration: Annotated[str | None, typer.Option(metavar="TIME", help="When they end: a time, or +30d.")] = None,
    serial: Annotated[
        Serial, typer.Option(help="The SOA serial. It always ends above the last one published.")
    ] = Serial.KEEP,
    verify: Annotated[bool, typer.Option(help="Verify the result before it is written.")] = True,
    force: Annotated[
        bool, typer.Option("--force", help="Forget the DS and what caches hold. It can cause an outage.")
    ] = False,
    take_over: Annotated[
        bool, typer.Option("--take-over", help="This output now replaces what `serve` last served from these keys.")
    ] = False,
    refuse_shrink: Annotated[
        bool | None,
        typer.Option(
            "--refuse-shrink/--allow-shrink", help="If a third of the names are gone. [default: allow, with a warning]"
        ),
    ] = None,
    algorithm_policy: options.AlgorithmPolicy = options.Policy.CURRENT,
    dialect: options.Dialect = None,
    hide_names: Annotated[bool, typer.Option("--hide-names", help="In rfc2065: hinder zone walking.")] = False,
    superzone_key: Annotated[
        Path | None, typer.Option(metavar="FILE", help="In rfc2065: sign this KEY of the parent, into OUTPUT.keyfile.")
    ] = None,
    now: options.Now = None,
    as_json: options.Json = False,
    jobs: options.Jobs = None,
) -> None:
    """Sign a zone. A zone that has never had a key gets one.

    Example: rootward sign example.com.zone
    """
    from rootward.cli import ignored_flags, signing_run, zones
    from rootward.keymgr.policy_file import Choices
    from rootward.keys.old_keys import algorithm_named
    from rootward.keys.policy import POLICIES
    from rootward.wire import times

    moment = options.moment(now)
    target = output or (file if file == zones.STANDARD_STREAM else Path(f"{file}.signed"))
    if as_json and target == zones.STANDARD_STREAM:
        raise typer.BadParameter("--json needs the zone to go to a file: give --output")
    if (hide_names or superzone_key) and dialect is not options.Generation.RFC2065:
        raise typer.BadParameter("--hide-names and --superzone-key need --dialect rfc2065")
    if opt_out and nsec3 is False:
        raise typer.BadParameter("opt-out needs NSEC3")
    with options.usage_errors():
        named = [algorithm_named(word, dialect) for given in algorithm or () for word in given.split(",")]
        algorithms = [number for number in named if isinstance(number, int)]
        choices = Choices(
            "opt-out" if opt_out else None if nsec3 is None else "nsec3" if nsec3 else "nsec",
            zonemd,
            options.parsed(times.parse_span, validity, "--validity"),
            options.parsed(times.parse_span, refresh, "--refresh"),
            options.parsed(times.parse_span, jitter, "--jitter"),
            options.parsed(lambda text: times.parse_relative(text, moment), inception, "--inception"),
            options.parsed(lambda text: times.parse_relative(text, moment), expiration, "--expiration"),
            serial,
            POLICIES[algorithm_policy],
            tuple(dict.fromkeys(algorithms)),
            refuse_shrink,
        )
        given = keys or file.parent / "keys", target, choices, moment
        run = signing_run.SigningRun(*given)
    if dialect:
        from rootward.cli.legacy_run import LegacyRun

        run = LegacyRun(*given, dialect, named, hide_names, superzone_key)
    run.is_real_time, run.is_forced = now is None, force
    run.takes_over = take_over
    with signing_run.refusal_as_json(as_json):
        outcome = run.sign(file, origin, jobs, verify=verify)
        outcome.warnings += ignored_flags.of_sign(context, outcome, keys or file.parent / "keys", algorithms)
        run.report(outcome, as_json=as_json)
