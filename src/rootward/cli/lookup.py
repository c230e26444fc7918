"""`rootward lookup`: look a name up and validate the answer."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rootward.cli import options

if TYPE_CHECKING:
    from rootward.cli.answers import LegacyDetails
    from rootward.legacy.dialects import Dialect
    from rootward.resolver.resolution import Resolution


class Family(StrEnum):
    """The values of --address-family."""

    ANY = "any"
    IPV4 = "ipv4"
    IPV6 = "ipv6"


def lookup(
    context: typer.Context,
    words: options.Question,
    anchor: options.Anchors = None,
    iterate: Annotated[
        bool, typer.Option("--iterate", help="Resolve from the root servers, and ask no resolver.")
    ] = False,
    root_hints: options.RootHints = None,
    upstream_port: options.UpstreamPort = None,
    fallback: Annotated[
        bool, typer.Option(help="Resolve from the root if the system's resolver cannot carry DNSSEC.")
    ] = True,
    address_family: Annotated[
        Family, typer.Option(help="Which addresses of authoritative servers to use.")
    ] = Family.ANY,
    timeout: Annotated[
        float | None,
        typer.Option(
            min=0.1, max=3600, metavar="SECONDS", help="How long the whole look-up may take. [default: 10, or up to 30]"
        ),
    ] = None,
    clock_skew: Annotated[
        int | None,
        typer.Option(
            min=0, max=86400, metavar="SECONDS", help="Accept a signature this long before its inception. [default: 60]"
        ),
    ] = None,
    key: options.Key = None,
    server_key: options.ServerKey = None,
    tls_ca: options.TlsCa = None,
    require_secure: options.RequireSecure = False,
    algorithm_policy: options.AlgorithmPolicy = options.Policy.CURRENT,
    proof: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Save the answer and its chain of trust, for `verify-proof` (RFC 9102)."),
    ] = None,
    dialect: options.Dialect = None,
    now: options.Now = None,
    as_json: options.Json = False,
) -> None:
    """Look a name up, validate it, and show its chain of trust.

    It asks the server given, or else the system's resolvers. If those cannot carry DNSSEC, it iterates.
    A server is ADDR:PORT, tls://HOST[:PORT][#NAME] or https://HOST[:PORT][/PATH][#NAME].
    --anchor replaces the root's built-in anchors. With --dialect it is a boot file or a file of KEY records, and
    a KEY can be asked for by email address or IP address, and --clock-skew is 0 unless it is given.

    Example: rootward lookup example.com CAA @127.0.0.1:5300
    """
    from rootward.cli import answers, ignored_flags, output
    from rootward.client import assembly, command_lookup
    from rootward.keys.policy import POLICIES
    from rootward.legacy.transactions import form_of
    from rootward.net.addresses import DNS_PORT
    from rootward.resolver import hints
    from rootward.resolver.settings import Settings
    from rootward.validator.rrsets import CLOCK_SKEW

    query = options.query(words)
    servers = query.servers
    if servers and iterate:
        raise typer.BadParameter("give a server or --iterate, not both")
    if (key or server_key) and not servers:
        raise typer.BadParameter("--key and --server-key are for the server given with @")
    if tls_ca and not any("://" in server for server in servers):
        raise typer.BadParameter("--tls-ca is for a server that is given as @tls://HOST or @https://HOST")
    if dialect and proof:
        raise typer.BadParameter(
            "a proof cannot be in a dialect: RFC 9102 defines it as a chain of DNSKEY and RRSIG records"
        )
    if dialect and not (anchor and (servers or iterate or root_hints)):
        raise typer.BadParameter("--dialect needs --anchor, and a server or --root-hints: today's DNS has neither")

    credentials = options.credentials(key, server_key, dialect)._replace(own_form=form_of(dialect))
    transport = command_lookup.transport_for(credentials, tls_ca)
    roots = hints.from_file(root_hints) if root_hints else None
    moment = options.moment(now)
    legacy_dialect = options.dialect(dialect)
    with options.usage_errors():
        target = command_lookup.target_of(query.name, query.rtype, legacy_dialect)
        routes = assembly.routes(roots, servers, port=upstream_port or DNS_PORT, family=address_family.value)
    if legacy_dialect:
        settings = Settings(routes, clock_skew=clock_skew or 0, query_timeout=timeout)
    else:
        skew = CLOCK_SKEW if clock_skew is None else clock_skew
        settings = Settings(routes, policy=POLICIES[algorithm_policy], clock_skew=skew, query_timeout=timeout)
    request = command_lookup.LookupRequest(
        target,
        settings,
        anchor or [],
        transport,
        moment,
        legacy_dialect,
        is_time_fixed=bool(now),
        uses_system_resolvers=not (servers or iterate or roots),
        may_fall_back=fallback,
        proof_file=proof,
    )

    resolution = command_lookup.resolve(request)

    if proof and not resolution.verdict.is_usable:
        output.say(f"Nothing was written to {proof}: the answer is {resolution.verdict.security}.")
    details = _legacy_details(resolution, legacy_dialect) if legacy_dialect else None
    resolution = resolution.with_findings(*ignored_flags.of_lookup(context, has_server=bool(servers)))
    answers.conclude(resolution, target.name, target.rtype, details, as_json=as_json, require_secure=require_secure)


def _legacy_details(resolution: "Resolution", dialect: "Dialect") -> "LegacyDetails":
    from rootward.cli.answers import LegacyDetails
    from rootward.legacy.engine import STATES
    from rootward.legacy.key_records import in_words

    keys = list(in_words(resolution.answer, dialect))
    return LegacyDetails(STATES[resolution.verdict.security], resolution.distance, keys)
