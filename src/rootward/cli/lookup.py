import sys
import time
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rootward.cli import options

if TYPE_CHECKING:
    from rootward.legacy.dialects import Dialect
    from rootward.resolver.resolution import Resolution

_COLOURS = {"secure": "green", "insecure": "yellow", "bogus": "red", "indeterminate": "red"}


def lookup(
    words: Annotated[list[str], typer.Argument(metavar="NAME [TYPE] [@ADDR:PORT]", help="The type defaults to A.")],
    anchor: options.Anchors = None,
    iterate: Annotated[bool, typer.Option("--iterate", help="Start at the root, and ask no resolver.")] = False,
    root_hints: options.RootHints = None,
    upstream_port: options.UpstreamPort = None,
    fallback: Annotated[bool, typer.Option(help="Iterate if the system's resolver strips DNSSEC.")] = True,
    key: options.Key = None,
    server_key: options.ServerKey = None,
    require_secure: Annotated[bool, typer.Option("--require-secure", help="Fail on an insecure answer too.")] = False,
    algorithm_policy: options.AlgorithmPolicy = options.Policy.CURRENT,
    dialect: options.Dialect = None,
    now: options.Now = None,
    as_json: options.Json = False,
) -> None:
    """Look a name up, validate it, and show its chain of trust.

    It asks the server given, or else the system's resolvers. If those strip DNSSEC, it iterates from the root.
    --anchor replaces the root's built-in anchors. With --dialect it is a boot file or a file of KEY records, and
    a KEY can be asked for by email address or IP address.

    Example: rootward lookup example.com CAA @127.0.0.1:5300
    """
    from rootward.api import assembly
    from rootward.api.lookup import resolve_once
    from rootward.api.resolver import wait_for
    from rootward.cli import output
    from rootward.dnssec import anchors
    from rootward.keys.policy import POLICIES
    from rootward.legacy import boot
    from rootward.legacy.dialects import Dialect
    from rootward.legacy.engine import holder_named
    from rootward.legacy.transactions import form_of
    from rootward.net.requests import sealed_transport
    from rootward.resolver import hints
    from rootward.wire import rtypes
    from rootward.wire.rrset import subject

    question = [word for word in words if not word.startswith("@")]
    servers = [word[1:] for word in words if word.startswith("@")]
    if len(question) not in (1, 2):
        raise typer.BadParameter("give a name, and at most one type")
    if servers and iterate:
        raise typer.BadParameter("give a server or --iterate, not both")
    if (key or server_key) and not servers:
        raise typer.BadParameter("--key and --server-key are for the server given with @")
    if dialect and not (anchor and (servers or iterate or root_hints)):
        raise typer.BadParameter("--dialect needs --anchor, and a server or --root-hints: today's DNS has neither")
    credentials = options.credentials(key, server_key)._replace(form=form_of(dialect))
    transport = sealed_transport(credentials, time.time) if key or server_key else None
    roots, moment = hints.from_file(root_hints) if root_hints else None, options.moment(now)
    with options.usage_errors():
        name, rtype = assembly.name_of(question[0]), rtypes.for_question(question[1] if question[1:] else "A")
        routes = assembly.routes(roots, servers, port=upstream_port or 53)
        name, role = holder_named(question[0]) if dialect and rtype == rtypes.KEY else (name, None)
    if old := Dialect(dialect) if dialect else None:
        engine = assembly.legacy_engine(routes, boot.read_files(anchor or ()), old, transport, lambda: moment)
        resolution = wait_for(engine.keys_of(name, role) if role else engine.resolve(name, rtype))
    else:
        trusted = anchors.read_files(anchor, moment) if anchor else anchors.read_texts(None, moment)
        given = name, rtype, routes, trusted, POLICIES[algorithm_policy], moment if now else None
        by_system = not (servers or iterate or roots)
        resolution = resolve_once(*given, by_system=by_system, fallback=fallback, transport=transport)
    (_print_json if as_json else _print_text)(resolution, *subject(name, rtype), _in_old_terms(resolution, old))
    verdict = resolution.verdict
    if not verdict.is_usable or (require_secure and verdict.security != "secure"):
        raise typer.Exit(output.FAULTY)


def _in_old_terms(resolution: "Resolution", dialect: "Dialect | None") -> dict[str, Any]:
    from rootward.legacy.engine import STATES
    from rootward.legacy.key_records import in_words

    if dialect is None:
        return {}
    keys = list(in_words(resolution.answer, dialect))
    return {"state": STATES[resolution.verdict.security], "distance": resolution.distance, "keys": keys}


def _answer_lines(resolution: "Resolution") -> list[str]:
    return [line for rrset in resolution.answer for line in rrset.signed_by(()).to_lines()]


def _print_json(resolution: "Resolution", name: str, rtype: str, old: dict[str, Any]) -> None:
    from msgspec import structs

    from rootward.cli import output

    verdict = resolution.verdict
    output.print_json(
        {
            "name": name,
            "type": rtype,
            "security": verdict.security,
            "rcode": resolution.rcode.name,
            "answer": [line.replace("\t", " ") for line in _answer_lines(resolution)],
            "chain": [structs.asdict(step) for step in verdict.chain],
            "findings": [finding.to_json() for finding in verdict.findings],
            **old,
        }
    )


def _print_text(resolution: "Resolution", name: str, rtype: str, old: dict[str, Any]) -> None:
    from rootward.cli import output

    verdict, lines = resolution.verdict, _answer_lines(resolution)
    outcome = f", {resolution.rcode.name}" if verdict.is_usable else ""
    if outcome == ", NOERROR" and rtype != "ANY" and not any(rrset.subject[1] == rtype for rrset in resolution.answer):
        outcome += " with no such record"
    if old:
        outcome += f" ({old['state']}" + ("" if old["distance"] is None else f", at distance {old['distance']}") + ")"
    print(f"{name} {rtype}: {output.coloured(verdict.security, _COLOURS[verdict.security], sys.stdout)}{outcome}")
    for line in [*lines, *old.get("keys", ())]:
        print(line)
    if verdict.chain:
        width = max(len(step.name) + len(step.type) for step in verdict.chain) + 1
        print("\nChain of trust:")
        for step in verdict.chain:
            print(f"  {step.name + ' ' + step.type:<{width}}  {step.detail}")
    if verdict.findings:
        print()
        output.print_findings(verdict.findings, sys.stdout)
