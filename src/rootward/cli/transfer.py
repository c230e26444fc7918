"""`rootward transfer`: fetch a zone by AXFR."""

import sys
from typing import Annotated

import typer

from rootward.cli import options


def transfer(
    context: typer.Context,
    zone: options.ZoneName,
    server: Annotated[
        str, typer.Argument(metavar="@SERVER", help="The server to ask: ADDR:PORT, or tls://HOST[:PORT][#NAME].")
    ],
    key: options.Key = None,
    server_key: options.ServerKey = None,
    tls_ca: options.TlsCa = None,
    tls_cert: options.TlsCert = None,
    tls_key: options.TlsKey = None,
    anchor: options.Anchors = None,
    dialect: options.Dialect = None,
    target: options.Output = None,
    now: options.Now = None,
) -> None:
    """Fetch a zone from a server by AXFR, and write it as a zone file.

    Nothing is written unless the transfer is whole and, with a key to check it by, authentic.
    With --anchor the zone must also verify, as `verify` would have it. With --dialect it must be of that generation.

    Example: rootward transfer example.com @192.0.2.1 --key xfr.key
    """
    from rootward.cli import ignored_flags, output, zones
    from rootward.client import zone_transfer
    from rootward.net import addresses
    from rootward.net.tls import Tls
    from rootward.wire import names

    if zone.startswith("@"):
        zone, server = server, zone
    with options.usage_errors():
        apex = names.from_text(zone).lower()
        host, port = addresses.parse_primary(server.removeprefix("@"))
    if (tls_ca or tls_cert or tls_key) and not addresses.is_url(host):
        raise typer.BadParameter("certificates are for a server that is given as @tls://HOST")
    credentials = options.credentials(key, server_key, dialect)
    clock = options.running_clock(now)
    check = zone_transfer.zone_check(anchor or (), options.dialect(dialect), options.moment(now))
    ignored_flags.of_transfer(context)
    tls = Tls(tls_ca, tls_cert, tls_key)
    with output.workers(None) as workers:
        result = zone_transfer.fetch_zone(
            apex, (host, port), check, workers, credentials=credentials, tls=tls, clock=clock
        )
    if result:
        output.print_findings(result.warnings, sys.stderr)
        zones.write_zone(result.zone, target)
