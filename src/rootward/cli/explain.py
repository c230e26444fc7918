"""`rootward explain`: find out why a name does not validate."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rootward.cli import options

if TYPE_CHECKING:
    from rootward.diagnose.judge.diagnosis import Diagnosis
    from rootward.diagnose.render.graph import Graph
    from rootward.diagnose.survey import Survey
    from rootward.findings.model import Finding

_IN_A_DIALECT = "`explain` judges only today's DNSSEC; use `rootward lookup --dialect` or `rootward verify`."


def _file(what: str) -> typer.models.OptionInfo:
    """An option that takes a file, with this help."""
    option: typer.models.OptionInfo = typer.Option(metavar="FILE", help=what)
    return option


def explain(
    context: typer.Context,
    words: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="NAME [TYPE] [@ADDR:PORT]", help="The name, the record type (A by default), and whom to ask."
        ),
    ] = None,
    anchor: options.Anchors = None,
    root_hints: options.RootHints = None,
    upstream_port: options.UpstreamPort = None,
    zone: Annotated[
        Path | None, _file("Try this zone file in the place of the live zone, before you publish it.")
    ] = None,
    html: Annotated[
        Path | None, _file("Write a web page with a graph of the chain of trust, the findings and a timeline.")
    ] = None,
    svg: Annotated[Path | None, _file("Write only the graph, as SVG.")] = None,
    save: Annotated[Path | None, _file("Save every query and response, for --load.")] = None,
    load: Annotated[Path | None, _file("Explain what --save wrote, with no network.")] = None,
    timeout: Annotated[
        float, typer.Option(min=0.1, max=60, metavar="SECONDS", help="How long to wait for a server.")
    ] = 3,
    algorithm_policy: options.AlgorithmPolicy = options.Policy.CURRENT,
    dialect: options.NoDialect = None,
    now: options.Now = None,
    as_json: options.Json = False,
) -> None:
    """Say why a name does not validate, who must act, and how.

    It asks every server of every zone from the root down, and tests the system's resolver. With @ it asks only that
    server; with @ and --root-hints, that is the resolver to test.

    Example: rootward explain www.example.com --html report.html
    """
    from rootward.cli import ignored_flags, output
    from rootward.diagnose import saved
    from rootward.diagnose.judge.diagnosis import judge
    from rootward.diagnose.render import page
    from rootward.diagnose.render import svg as picture
    from rootward.diagnose.render.graph import Graph
    from rootward.files import write_atomically
    from rootward.keys.policy import POLICIES
    from rootward.legacy.zone_anchors import read_modern

    if dialect:
        raise typer.BadParameter(_IN_A_DIALECT, param_hint="--dialect")
    if not words and not load:
        raise typer.BadParameter("give a name to explain, or --load and a file that --save wrote")
    if load and (words or zone or root_hints):
        raise typer.BadParameter("--load asks no server, so it takes no name, --zone or --root-hints")
    moment = options.moment(now)
    trusted = read_modern(anchor or None, moment, _IN_A_DIALECT)
    survey = saved.load(load) if load else _new_survey(words or [], moment)
    if now:
        survey.now = moment
    if anchor or not load:
        survey.anchors = [(trust_anchor.zone, trust_anchor.ds) for trust_anchor in trusted]
    servers = []
    if words:
        servers = options.query(words).servers
        _collect(survey, servers, root_hints, upstream_port, zone, timeout)
    if save:
        saved.save(survey, save)

    diagnosis = judge(survey, POLICIES[algorithm_policy])
    graph = Graph(diagnosis)
    ignored = ignored_flags.of_explain(context, has_server=bool(servers))
    if as_json:
        _print_json(diagnosis, ignored)
    else:
        _print_text(diagnosis, graph)
    if html:
        write_atomically(html, [page.document(diagnosis, graph)])
    if svg:
        write_atomically(svg, [picture.document(graph, diagnosis.summary)])
    raise typer.Exit(0 if diagnosis.is_healthy else output.FAULTY)


def _new_survey(words: list[str], now: int) -> "Survey":
    from rootward.client import assembly
    from rootward.diagnose.survey import VERSION, Survey
    from rootward.wire import rtypes

    query = options.query(words)
    with options.usage_errors():
        return Survey(VERSION, assembly.name_of(query.name), rtypes.for_question(query.rtype), now, [])


def _collect(
    survey: "Survey", servers: list[str], root_hints: Path | None, port: int | None, file: Path | None, timeout: float
) -> None:
    """Fill the survey by asking the servers. `file` is a zone file to try in the place of the live zone."""
    import asyncio

    from rootward.cli import output, zones
    from rootward.diagnose.collect import whom_to_ask
    from rootward.diagnose.collect.collector import Collector
    from rootward.net import addresses, client
    from rootward.resolver import hints

    if any(map(addresses.is_url, servers)):
        raise typer.BadParameter("explain probes UDP and TCP; for an encrypted server, use lookup")
    roots = hints.from_file(root_hints) if root_hints else None
    with output.workers(None) as workers:
        trial = zones.read_zone(file, None, workers) if file else None
    with options.usage_errors():
        routes, resolvers = whom_to_ask.plan(servers, roots, port)
    asyncio.run(Collector(survey, routes, client.exchange, timeout, trial).run(resolvers))
    if trial and all(zone.apex != trial.apex.lower() for zone in survey.zones):
        raise typer.BadParameter(f"no delegation on the way to the name leads to {trial.origin}", param_hint="--zone")


def _print_text(diagnosis: "Diagnosis", graph: "Graph") -> None:
    from rootward.cli import output
    from rootward.diagnose.render import tree

    print(diagnosis.summary, end="\n\n")
    for line in tree.lines(graph, lambda text, colour: output.coloured(text, colour, sys.stdout)):
        print(line)
    if diagnosis.causes:
        print()
        output.print_findings((cause.finding for cause in diagnosis.causes), sys.stdout)
        if diagnosis.outlook:
            print(f"\nAs it is, {diagnosis.outlook}.")


def _print_json(diagnosis: "Diagnosis", ignored: "list[Finding]") -> None:
    from rootward.cli import answers, output
    from rootward.wire import names
    from rootward.wire.rrset import subject

    name, rtype = subject(diagnosis.survey.name, diagnosis.survey.rtype)
    bogus_at = None
    if diagnosis.bogus_at:
        bogus_at = output.iso_time(diagnosis.bogus_at[0])
    zones = []
    for zone in diagnosis.zones:
        servers = [str(host) for host in zone.survey.hosts]
        zones.append({"name": names.to_text(zone.survey.apex), "security": zone.security, "servers": servers})
    findings = []
    for cause in diagnosis.causes:
        findings.append(cause.finding.to_json() | {"zone": names.to_text(cause.zone), "who": cause.actor})
    for finding in ignored:
        findings.append(finding.to_json() | {"zone": "", "who": "operator"})
    output.print_json(
        {
            "name": name,
            "type": rtype,
            "security": diagnosis.resolution.verdict.security,
            "rcode": diagnosis.resolution.rcode.name,
            "answer": answers.answer_as_json(diagnosis.resolution),
            "summary": diagnosis.summary,
            "bogus_at": bogus_at,
            "zones": zones,
            "findings": findings,
        }
    )
