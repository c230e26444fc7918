import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rootward.cli import options

if TYPE_CHECKING:
    from collections.abc import Callable

    from rootward.findings.model import Finding
    from rootward.zone.zone import Zone


def transfer(
    context: typer.Context,
    zone: Annotated[str, typer.Argument(metavar="ZONE", help="The zone's name.")],
    server: Annotated[str, typer.Argument(metavar="@SERVER", help="ADDR:PORT, or tls://HOST[:PORT][#NAME].")],
    key: options.Key = None,
    server_key: options.ServerKey = None,
    tls_ca: options.TlsCa = None,
    tls_cert: options.TlsCert = None,
    tls_key: options.TlsKey = None,
    anchor: options.Anchors = None,
    dialect: options.Dialect = None,
    output: options.ZoneOutput = None,
    now: options.Now = None,
) -> None:
    """Get a zone from a server, and write it as a zone file.

    Nothing is written unless the transfer is whole and, with a key to check it by, authentic.
    With --anchor the zone must also verify, as `verify` would have it. With --dialect it must be of that generation.

    Example: rootward transfer example.com @192.0.2.1 --key xfr.key
    """
    import asyncio

    from rootward.authoritative.transfer_in import TransferFailed
    from rootward.cli import ignored_flags, zones
    from rootward.cli.output import print_findings
    from rootward.findings import transactions as faults
    from rootward.findings.errors import Error
    from rootward.net import addresses, requests
    from rootward.net.tls import Tls
    from rootward.wire import names

    if zone.startswith("@"):
        zone, server = server, zone
    with options.usage_errors():
        apex, source = names.from_text(zone).lower(), addresses.parse_primary(server.removeprefix("@"))
    if (tls_ca or tls_cert or tls_key) and not addresses.is_url(source[0]):
        raise typer.BadParameter("certificates are for a server that is given as @tls://HOST")
    credentials = options.credentials(key, server_key, dialect)
    clock = options.running_clock(now)
    check = _checker(anchor, dialect, options.moment(now))
    ignored_flags.of_transfer(context)
    try:
        incoming = asyncio.run(
            requests.transfer(apex, source, credentials, clock, trust=Tls(tls_ca, tls_cert, tls_key))
        )
    except TransferFailed as error:
        where, fix = addresses.format_endpoint(*source), "check the keys, and see the server's log."
        raise Error(faults.REQUEST_FAILED(names.to_text(apex), "AXFR", server=where, cause=error, fix=fix)) from None
    if incoming.zone:
        findings = list(dict.fromkeys([*incoming.zone.findings, *check(incoming.zone)]))
        if any(finding.is_error for finding in findings):
            raise Error(*findings)
        print_findings(findings, sys.stderr)
        zones.write_zone(incoming.zone, output)


def _checker(anchor: list[Path] | None, dialect: str | None, now: int) -> "Callable[[Zone], list[Finding]]":
    """The anchors are read at once, so that a faulty file is reported before the transfer."""
    from rootward.cli import output
    from rootward.legacy import boot, dialects, verify
    from rootward.legacy.transfers import check_transfer
    from rootward.legacy.zone_anchors import ZoneAnchors

    old = dialects.named(dialect) if dialect else None
    if not anchor:
        return lambda zone: check_transfer(zone, old)
    if old:
        trusted = boot.read_files(anchor)
        return lambda zone: verify.verify_zone(zone, old, now, trusted).findings
    anchors = ZoneAnchors.read(anchor, now)

    def check(zone: "Zone") -> "list[Finding]":
        with output.workers(None) as workers:
            return anchors.verify(zone, now, workers).findings

    return check
