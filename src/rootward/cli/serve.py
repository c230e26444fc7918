"""`rootward serve`: run the authoritative server."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rootward.cli import options

if TYPE_CHECKING:
    from rootward.server.rules import Rules


def serve(
    files: Annotated[
        list[Path] | None, typer.Argument(metavar="FILE", help="The zone files to serve, signed or not.")
    ] = None,
    listen: options.Listen = None,
    origin: options.Origin = None,
    sign: Annotated[bool | None, typer.Option(help="Sign the zones inline, and keep them signed.")] = None,
    nsec3: Annotated[
        bool | None,
        typer.Option(
            "--nsec3/--nsec", help="How to prove that a name does not exist. [default: as before; at first NSEC]"
        ),
    ] = None,
    keys: options.KeysBesideFile = None,
    allow_transfer: Annotated[
        list[str] | None,
        typer.Option(metavar="CIDR", help="Clients that may transfer the zones (AXFR, IXFR). May be repeated."),
    ] = None,
    notify: Annotated[
        list[str] | None,
        typer.Option(metavar="ADDR:PORT", help="A secondary to send NOTIFY to when a zone changes. May be repeated."),
    ] = None,
    update_key: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE",
            help="A TSIG key or SIG(0) KEY that may change any record by dynamic update. May be repeated.",
        ),
    ] = None,
    algorithm_policy: options.OptionalPolicy = None,
    host_key: options.HostKey = None,
    sign_responses_to: options.SignResponsesTo = None,
    host_key_dialect: Annotated[
        options.Generation | None, typer.Option(help="With rfc2065, sign responses in that RFC's obsolete form.")
    ] = None,
    keyfile: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="For an rfc2065 zone, the file that `sign --superzone-key` wrote."),
    ] = None,
    tls_cert: options.TlsCert = None,
    tls_key: options.TlsKey = None,
    tls_ca: options.TlsCa = None,
    workers: options.Workers = None,
    state: options.State = None,
    metrics: options.Metrics = None,
    config: options.Config = None,
    check: options.Check = False,
    now: options.Now = None,
) -> None:
    """Run an authoritative server, as a primary, a secondary or an inline signer.

    It listens on 127.0.0.1:5300 unless told otherwise, reloads on SIGHUP, and stops on SIGTERM or Ctrl-C.

    Example: rootward serve example.com.zone --sign --listen 127.0.0.1:5300 --listen '[::1]:5300'
    """
    from rootward.cli import output
    from rootward.daemon import lifecycle
    from rootward.daemon.ignored_settings import Source
    from rootward.server import ignored_settings
    from rootward.server.main import Server
    from rootward.server.rules import Rules
    from rootward.server.settings import Config
    from rootward.settings import reader as settings

    if files and config:
        raise typer.BadParameter("give zone files or --config, but not both")
    if not files and not config:
        raise typer.BadParameter("give zone files or --config")
    if origin and len(files or ()) != 1:
        raise typer.BadParameter("it can name the zone of one file only", param_hint="--origin")
    flags = {
        "zone": [_zone_table(file, origin) for file in files or ()],
        "defaults": {
            "sign": sign,
            "denial": {True: "nsec3", False: "nsec", None: None}[nsec3],
            "keys": keys,
            "allow-transfer": allow_transfer,
            "notify": notify,
        },
        "update-keys": update_key,
        "listen": listen,
        "algorithm-policy": algorithm_policy and algorithm_policy.value,
        "host-key": host_key,
        "sign-responses-to": sign_responses_to,
        "host-key-dialect": host_key_dialect and host_key_dialect.value,
        "keyfiles": keyfile,
        "tls-cert": tls_cert,
        "tls-key": tls_key,
        "tls-ca": tls_ca,
        "workers": workers,
        "state": state,
        "metrics": metrics,
    }
    clock = options.running_clock(now)

    def read_rules() -> Rules:
        return Rules(settings.load(Config, config, flags), config, clock(), clock)

    with options.usage_errors():
        rules = read_rules()
    source = Source(config, flags)
    if check:
        output.print_findings(ignored_settings.ignored_settings(rules, source), sys.stderr)
        lifecycle.check_user(rules.config)
        _check_files(rules, int(clock()))
    else:
        raise typer.Exit(Server(rules, read_rules, clock, source).run())


def _zone_table(file: Path, origin: str | None) -> dict[str, object]:
    """The [[zone]] table that a FILE argument stands for."""
    if origin:
        return {"file": file, "name": origin}
    return {"file": file}


def _check_files(rules: "Rules", now: int) -> None:
    """Check the zone files, keys and policies that the settings name, and exit with the code of the worst fault."""
    from rootward.cli import output
    from rootward.server import check_settings

    with output.workers(None) as workers:
        faults = list(dict.fromkeys(check_settings.check(rules, now, workers)))
    findings = [fault for fault in faults if not isinstance(fault, OSError)]
    output.print_findings(findings, sys.stderr)
    exit_codes = [output.explain_failure(fault) for fault in faults if isinstance(fault, OSError)]
    exit_codes += [output.FAULTY for finding in findings if finding.is_error]
    if exit_codes:
        raise typer.Exit(max(exit_codes))
    print("The settings, the zone files and the policies are valid.")
