"""`rootward sign`: sign a zone file."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rootward.cli import options

if TYPE_CHECKING:
    from rootward.keymgr.tasks.sign_legacy import LegacyOptions
    from rootward.keymgr.tasks.sign_request import SignRequest, SignResult
    from rootward.parallel import Workers
    from rootward.signer.settings import DenialKind


class Serial(StrEnum):
    """The values of --serial."""

    KEEP = "keep"
    INCREMENT = "increment"
    UNIXTIME = "unixtime"
    DATE = "date"


def sign(
    context: typer.Context,
    file: options.ZoneFile,
    origin: options.Origin = None,
    keys: options.KeysBesideFile = None,
    target: Annotated[
        Path | None,
        typer.Option(
            "--output", "-f", metavar="FILE", help="The file to write, or - for standard output. [default: FILE.signed]"
        ),
    ] = None,
    algorithm: Annotated[
        list[str] | None,
        typer.Option(
            "--algorithm",
            "-a",
            metavar="ALGORITHM",
            help="The algorithm of a new zone's first key. May be repeated. [default: ECDSAP256SHA256]",
        ),
    ] = None,
    nsec3: Annotated[
        bool | None,
        typer.Option(
            "--nsec3/--nsec",
            help="How to prove that a name does not exist. [default: as before, or as FILE shows; or NSEC]",
        ),
    ] = None,
    opt_out: Annotated[
        bool, typer.Option("--opt-out", help="Use NSEC3 with opt-out, which leaves out unsigned delegations.")
    ] = False,
    zonemd: Annotated[bool, typer.Option("--zonemd", help="Add a ZONEMD record, a digest of the whole zone.")] = False,
    validity: Annotated[
        str | None, typer.Option(metavar="SPAN", help="How long new signatures are valid. [default: 14d]")
    ] = None,
    refresh: Annotated[
        str | None, typer.Option(metavar="SPAN", help="Renew a signature that has only this long left. [default: 5d]")
    ] = None,
    jitter: Annotated[
        str | None, typer.Option(metavar="SPAN", help="Spread the signatures' expiry over this long. [default: 12h]")
    ] = None,
    inception: Annotated[
        str | None,
        typer.Option(
            metavar="TIME", help="When signatures become valid: a time, or an offset from now. [default: -1h]"
        ),
    ] = None,
    expiration: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="When signatures expire, instead of --validity: a time, or such as +30d."),
    ] = None,
    serial: Annotated[
        Serial, typer.Option(help="How to set the SOA serial. It always ends above the last one published.")
    ] = Serial.KEEP,
    verify: Annotated[bool, typer.Option(help="Verify the signed zone before it is written.")] = True,
    force: Annotated[
        bool,
        typer.Option(
            "--force", help="Sign afresh, forgetting the parent's DS and what caches hold. It can cause an outage."
        ),
    ] = False,
    take_over: Annotated[
        bool, typer.Option("--take-over", help="Declare that this output replaces what `serve` signed with these keys.")
    ] = False,
    refuse_shrink: Annotated[
        bool | None,
        typer.Option(
            "--refuse-shrink/--allow-shrink",
            help="Whether to reject a zone that has lost a third of its names. "
            "[default: as the policy says, or else allow it with a warning]",
        ),
    ] = None,
    algorithm_policy: options.AlgorithmPolicy = options.Policy.CURRENT,
    dialect: options.Dialect = None,
    hide_names: Annotated[
        bool, typer.Option("--hide-names", help="With --dialect rfc2065, hinder zone walking.")
    ] = False,
    superzone_key: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="With --dialect rfc2065, sign the parent's KEY in this file, into OUTPUT.keyfile."
        ),
    ] = None,
    now: options.Now = None,
    as_json: options.Json = False,
    jobs: options.Jobs = None,
) -> None:
    """Sign a zone file. A zone that has never had a key gets one.

    Run it again regularly: each run renews the signatures that are due, and takes the next step of any rollover.

    Example: rootward sign example.com.zone
    """
    from rootward.cli import ignored_flags, output, sign_report, zones
    from rootward.keymgr.policy_file import Overrides
    from rootward.keymgr.tasks.sign_request import SignRequest
    from rootward.keys.policy import POLICIES
    from rootward.wire import times

    moment = options.moment(now)
    target = target or _default_target(file)
    to_stdout = str(target) in ("-", "/dev/stdout")
    if as_json and target == options.STANDARD_STREAM:
        raise typer.BadParameter("--json needs the zone to go to a file: give --output")
    if (hide_names or superzone_key) and dialect is not options.Generation.RFC2065:
        raise typer.BadParameter("--hide-names and --superzone-key need --dialect rfc2065")
    if superzone_key and to_stdout:
        raise typer.BadParameter("--superzone-key needs the zone to go to a file: give --output")

    denial = _denial(nsec3, opt_out=opt_out)
    algorithms = _algorithms(algorithm or [], dialect)
    algorithm_numbers = [number for number in algorithms if isinstance(number, int)]
    choices = Overrides(
        denial=denial,
        zonemd=zonemd,
        validity=options.parsed(times.parse_span, validity, "--validity"),
        refresh=options.parsed(times.parse_span, refresh, "--refresh"),
        jitter=options.parsed(times.parse_span, jitter, "--jitter"),
        inception=options.parsed(lambda text: times.parse_relative(text, moment), inception, "--inception"),
        expiration=options.parsed(lambda text: times.parse_relative(text, moment), expiration, "--expiration"),
        serial=serial,
        allowed=POLICIES[algorithm_policy],
        first_algorithms=tuple(dict.fromkeys(algorithm_numbers)),
        refuse_shrink=refuse_shrink,
    )
    legacy = _legacy_options(dialect, algorithms, superzone_key, hides_names=hide_names)

    with output.errors_as_json(as_json):
        with output.workers(jobs) as workers:
            request = SignRequest(
                read_input=lambda: zones.read_zone(file, origin, workers),
                key_directory=keys or file.parent / "keys",
                target=target,
                stream=sys.stdout.buffer if to_stdout else None,
                choices=choices,
                now=moment,
                is_real_time=now is None,
                verify=verify,
                force=force,
                take_over=take_over,
            )
            result = _run(request, legacy, workers)
        result.outcome.warnings += ignored_flags.of_sign(context, result, request.key_directory, algorithm_numbers)
    if as_json:
        sign_report.print_json(request, result)
    else:
        sign_report.print_text(request, result)


def _default_target(file: Path) -> Path:
    if file == options.STANDARD_STREAM:
        return file
    return Path(f"{file}.signed")


def _denial(nsec3: bool | None, *, opt_out: bool) -> "DenialKind | None":
    """The kind of denial that --nsec3, --nsec and --opt-out ask for, if any."""
    if opt_out and nsec3 is False:
        raise typer.BadParameter("opt-out needs NSEC3")
    if opt_out:
        return "opt-out"
    if nsec3 is None:
        return None
    return "nsec3" if nsec3 else "nsec"


def _algorithms(values: list[str], dialect: options.Generation | None) -> list[int | str]:
    """The values of --algorithm, each of which may be a list with commas. A text identifies a private algorithm."""
    from rootward.keys.legacy_keys import algorithm_named

    with options.usage_errors():
        return [algorithm_named(word, dialect) for value in values for word in value.split(",")]


def _legacy_options(
    generation: options.Generation | None, algorithms: list[int | str], superzone_key: Path | None, *, hides_names: bool
) -> "LegacyOptions | None":
    dialect = options.dialect(generation)
    if dialect is None:
        return None
    from rootward.keymgr.tasks.sign_legacy import LegacyOptions

    return LegacyOptions(dialect, algorithms, hides_names, superzone_key)


def _run(request: "SignRequest", legacy: "LegacyOptions | None", workers: "Workers") -> "SignResult":
    from rootward.cli import output
    from rootward.keymgr.tasks.invalid_request import InvalidRequest

    def say_partly_renewed() -> None:
        output.say(f"Signatures in {request.target} were due, and those that could be have been renewed.")

    with options.usage_errors(only=InvalidRequest):
        if legacy:
            from rootward.keymgr.tasks import sign_legacy

            return sign_legacy.sign_zone_file(request, legacy, workers)
        from rootward.keymgr.tasks.sign import sign_zone_file

        return sign_zone_file(request, workers, on_partial_renewal=say_partly_renewed)
