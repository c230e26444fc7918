import time
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rootward.cli import options

if TYPE_CHECKING:
    from rootward.legacy.dialects import Dialect
    from rootward.resolver.resolution import Resolution


class Family(StrEnum):
    ANY = "any"
    IPV4 = "ipv4"
    IPV6 = "ipv6"


def lookup(
    context: typer.Context,
    words: options.Question,
    anchor: options.Anchors = None,
    iterate: Annotated[bool, typer.Option("--iterate", help="Start at the root, and ask no resolver.")] = False,
    root_hints: options.RootHints = None,
    upstream_port: options.UpstreamPort = None,
    fallback: Annotated[bool, typer.Option(help="Iterate if the system's resolver cannot carry DNSSEC.")] = True,
    address_family: Annotated[Family, typer.Option(help="Of the name servers to ask when iterating.")] = Family.ANY,
    timeout: Annotated[
        float | None,
        typer.Option(min=0.1, max=3600, metavar="SECONDS", help="For the whole look-up. [default: 10, or up to 30]"),
    ] = None,
    clock_skew: Annotated[
        int | None,
        typer.Option(min=0, max=86400, metavar="SECONDS", help="Accept a signature this early. [default: 60]"),
    ] = None,
    key: options.Key = None,
    server_key: options.ServerKey = None,
    tls_ca: options.TlsCa = None,
    require_secure: options.RequireSecure = False,
    algorithm_policy: options.AlgorithmPolicy = options.Policy.CURRENT,
    proof: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save the answer with its chain (RFC 9102).")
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
    from rootward.client import assembly
    from rootward.client.lookup import resolve_once
    from rootward.client.proofs import Collector
    from rootward.client.resolver import wait_for
    from rootward.files import write_atomically
    from rootward.keys.policy import POLICIES
    from rootward.legacy import boot
    from rootward.legacy.dialects import Dialect
    from rootward.legacy.engine import holder_named
    from rootward.legacy.transactions import form_of
    from rootward.legacy.zone_anchors import read_modern
    from rootward.net.requests import sealed_transport
    from rootward.resolver import hints
    from rootward.resolver.settings import Settings
    from rootward.validator.rrsets import CLOCK_SKEW
    from rootward.wire import rtypes
    from rootward.wire.message import Question

    question, servers = options.question_and_servers(words)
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
    dialer = assembly.dialer(tls_ca)
    transport = sealed_transport(dialer, credentials, time.time) if key or server_key else dialer
    roots, moment = hints.from_file(root_hints) if root_hints else None, options.moment(now)
    with options.usage_errors():
        rtype = rtypes.for_question(question[1])
        routes = assembly.routes(roots, servers, port=upstream_port or 53, family=address_family.value)
        name, role = (
            holder_named(question[0]) if dialect and rtype == rtypes.KEY else (assembly.name_of(question[0]), None)
        )
    if old := Dialect(dialect) if dialect else None:
        settings = Settings(routes, clock_skew=clock_skew or 0, query_timeout=timeout)
        engine = assembly.legacy_engine(settings, boot.read_files(anchor or ()), old, transport, lambda: moment)
        resolution = wait_for(engine.keys_of(name, role) if role else engine.resolve(name, rtype))
    else:
        trusted = read_modern(anchor or None, moment, "give --dialect too.")
        skew = CLOCK_SKEW if clock_skew is None else clock_skew
        settings = Settings(routes, policy=POLICIES[algorithm_policy], clock_skew=skew, query_timeout=timeout)
        given = Question(name, rtype), settings, trusted, moment if now else None
        by_system, collector = not (servers or iterate or roots), Collector(transport)
        resolution = resolve_once(
            *given, by_system=by_system, fallback=fallback, transport=collector if proof else transport
        )
        if proof and resolution.verdict.is_usable:
            write_atomically(proof, [collector.proof(name, rtype, trusted, POLICIES[algorithm_policy], moment)])
        elif proof:
            output.say(f"Nothing was written to {proof}: the answer is {resolution.verdict.security}.")
    resolution = resolution.with_findings(*ignored_flags.of_lookup(context, has_server=bool(servers)))
    answers.conclude(
        resolution, name, rtype, _in_old_terms(resolution, old), as_json=as_json, require_secure=require_secure
    )


def _in_old_terms(resolution: "Resolution", dialect: "Dialect | None") -> dict[str, Any]:
    from rootward.legacy.engine import STATES
    from rootward.legacy.key_records import in_words

    if dialect is None:
        return {}
    keys = list(in_words(resolution.answer, dialect))
    return {"state": STATES[resolution.verdict.security], "distance": resolution.distance, "keys": keys}
