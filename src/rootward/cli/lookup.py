"""`rootward lookup`: look a name up and validate the answer."""

import time
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from rootward.cli import options

if TYPE_CHECKING:
    from rootward.cli.answers import LegacyDetails
    from rootward.legacy.dialects import Dialect
    from rootward.resolver.resolution import Resolution
    from rootward.resolver.settings import Settings
    from rootward.resolver.upstream import Transport


class Family(StrEnum):
    """The values of --address-family."""

    ANY = "any"
    IPV4 = "ipv4"
    IPV6 = "ipv6"


class _Lookup(NamedTuple):
    """What a look-up needs in any generation of DNSSEC."""

    name: bytes
    rtype: int
    anchor_files: list[Path]
    transport: "Transport"
    now: int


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
    from rootward.cli import answers, ignored_flags
    from rootward.client import assembly
    from rootward.keys.policy import POLICIES
    from rootward.legacy.engine import holder_named
    from rootward.net.addresses import DNS_PORT
    from rootward.resolver import hints
    from rootward.resolver.settings import Settings
    from rootward.validator.rrsets import CLOCK_SKEW
    from rootward.wire import rtypes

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

    transport = _transport(key, server_key, dialect, tls_ca)
    roots = hints.from_file(root_hints) if root_hints else None
    moment = options.moment(now)
    with options.usage_errors():
        rtype = rtypes.for_question(query.rtype)
        routes = assembly.routes(roots, servers, port=upstream_port or DNS_PORT, family=address_family.value)
        if dialect and rtype == rtypes.KEY:
            name, role = holder_named(query.name)
        else:
            name = assembly.name_of(query.name)
            role = None

    request = _Lookup(name, rtype, anchor or [], transport, moment)
    legacy_dialect = options.dialect(dialect)
    legacy_details = None
    if legacy_dialect:
        settings = Settings(routes, clock_skew=clock_skew or 0, query_timeout=timeout)
        resolution = _resolve_legacy(request, settings, legacy_dialect, role)
        legacy_details = _legacy_details(resolution, legacy_dialect)
    else:
        skew = CLOCK_SKEW if clock_skew is None else clock_skew
        settings = Settings(routes, policy=POLICIES[algorithm_policy], clock_skew=skew, query_timeout=timeout)
        by_system = not (servers or iterate or roots)
        resolution = _resolve(request, settings, proof, is_time_fixed=bool(now), by_system=by_system, fallback=fallback)
    resolution = resolution.with_findings(*ignored_flags.of_lookup(context, has_server=bool(servers)))
    answers.conclude(resolution, name, rtype, legacy_details, as_json=as_json, require_secure=require_secure)


def _transport(
    key: Path | None, server_key: Path | None, dialect: options.Generation | None, tls_ca: Path | None
) -> "Transport":
    """How queries are sent: signed and checked by TSIG or SIG(0) if a key is given."""
    from rootward.client import assembly
    from rootward.legacy.transactions import form_of
    from rootward.net.requests import sealed_transport

    credentials = options.credentials(key, server_key, dialect)._replace(own_form=form_of(dialect))
    dialer = assembly.dialer(tls_ca)
    if key or server_key:
        return sealed_transport(dialer, credentials, time.time)
    return dialer


def _resolve(
    request: _Lookup, settings: "Settings", proof: Path | None, *, is_time_fixed: bool, by_system: bool, fallback: bool
) -> "Resolution":
    """Resolve in today's DNSSEC, and save the proof if a file is given for it."""
    from rootward.cli import output
    from rootward.client.lookup import resolve_once
    from rootward.client.proofs import Collector
    from rootward.files import write_atomically
    from rootward.legacy.zone_anchors import read_modern
    from rootward.wire.message import Question

    trusted = read_modern(request.anchor_files or None, request.now, "give --dialect too.")
    collector = Collector(request.transport)
    resolution = resolve_once(
        Question(request.name, request.rtype),
        settings,
        trusted,
        request.now if is_time_fixed else None,
        by_system=by_system,
        fallback=fallback,
        transport=collector if proof else request.transport,
    )
    if proof and resolution.verdict.is_usable:
        write_atomically(proof, [collector.proof(request.name, request.rtype, trusted, settings.policy, request.now)])
    elif proof:
        output.say(f"Nothing was written to {proof}: the answer is {resolution.verdict.security}.")
    return resolution


def _resolve_legacy(request: _Lookup, settings: "Settings", dialect: "Dialect", role: str | None) -> "Resolution":
    """Resolve in a dialect. With a `role`, only the name's KEY records of that role are asked for."""
    from rootward.client import assembly
    from rootward.client.resolver import wait_for
    from rootward.legacy import boot

    trusted = boot.read_files(request.anchor_files)
    engine = assembly.legacy_engine(settings, trusted, dialect, request.transport, lambda: request.now)
    if role:
        return wait_for(engine.keys_of(request.name, role))
    return wait_for(engine.resolve(request.name, request.rtype))


def _legacy_details(resolution: "Resolution", dialect: "Dialect") -> "LegacyDetails":
    from rootward.cli.answers import LegacyDetails
    from rootward.legacy.engine import STATES
    from rootward.legacy.key_records import in_words

    keys = list(in_words(resolution.answer, dialect))
    return LegacyDetails(STATES[resolution.verdict.security], resolution.distance, keys)
