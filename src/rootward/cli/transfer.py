from typing import Annotated

import typer

from rootward.cli import options


def transfer(
    context: typer.Context,
    zone: Annotated[str, typer.Argument(metavar="ZONE", help="The zone's name.")],
    server: Annotated[str, typer.Argument(metavar="@SERVER", help="ADDR:PORT, or tls://HOST[:PORT][#NAME].")],
    key: options.Key = None,
    server_key: options.ServerKey = None,
    tls_ca: options.TlsCa = None,
    tls_cert: options.TlsCert = None,
    tls_key: options.TlsKey = None,
    output: options.ZoneOutput = None,
    now: options.Now = None,
) -> None:
    """Get a zone from a server, and write it as a zone file.

    Nothing is written unless the transfer is whole and, with a key to check it by, authentic.

    Example: rootward transfer example.com @192.0.2.1 --key xfr.key
    """
    import asyncio

    from rootward.authority.transfer_in import TransferFailed
    from rootward.cli import ignored_flags, zones
    from rootward.findings import transactions as faults
    from rootward.findings.errors import Error
    from rootward.legacy.verify import check_transfer
    from rootward.net import addresses, requests
    from rootward.net.tls import Tls
    from rootward.wire import names

    if zone.startswith("@"):
        zone, server = server, zone
    with options.usage_errors():
        apex, source = names.from_text(zone).lower(), addresses.parse_primary(server.removeprefix("@"))
    if (tls_ca or tls_cert or tls_key) and not addresses.is_url(source[0]):
        raise typer.BadParameter("certificates are for a server that is given as @tls://HOST")
    credentials, clock = options.credentials(key, server_key), options.running_clock(now)
    ignored_flags.of_transfer(context)
    try:
        incoming = asyncio.run(
            requests.transfer(apex, source, credentials, clock, trust=Tls(tls_ca, tls_cert, tls_key))
        )
    except TransferFailed as error:
        where, fix = addresses.format_endpoint(*source), "check the keys, and see the server's log."
        raise Error(faults.REQUEST_FAILED(names.to_text(apex), "AXFR", server=where, cause=error, fix=fix)) from None
    if incoming.zone:
        if faulty := check_transfer(incoming.zone):
            raise Error(*faulty)
        zones.write_zone(incoming.zone, output)
