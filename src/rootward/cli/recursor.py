from typing import Annotated

import typer

from rootward.cli import options


def recursor(
    listen: options.Listen = None,
    allow: Annotated[
        list[str] | None, typer.Option(metavar="CIDR", help="Whom to answer. May be repeated. [default: loopback]")
    ] = None,
    forward: Annotated[
        list[str] | None, typer.Option(metavar="ADDR:PORT", help="Ask these resolvers, rather than iterate.")
    ] = None,
    anchor: options.Anchors = None,
    root_hints: options.RootHints = None,
    upstream_port: options.UpstreamPort = None,
    algorithm_policy: options.OptionalPolicy = None,
    host_key: options.HostKey = None,
    sign_responses_to: options.SignResponsesTo = None,
    workers: options.Workers = None,
    state: options.State = None,
    metrics: options.Metrics = None,
    config: options.Config = None,
    check: options.Check = False,
    now: options.Now = None,
) -> None:
    """Resolve and validate for clients, until SIGTERM or Ctrl-C.

    It listens on 127.0.0.1:5301 unless told otherwise.

    Example: rootward recursor --listen 127.0.0.1:5301 --workers 2
    """
    from rootward import config as files
    from rootward.server import recursor as server
    from rootward.server.host_key import HostKey

    flags = {
        "listen": listen,
        "allow": allow,
        "forward": {".": forward} if forward else None,
        "anchors": anchor,
        "root-hints": root_hints,
        "upstream-port": upstream_port,
        "algorithm-policy": algorithm_policy and algorithm_policy.value,
        "host-key": host_key,
        "sign-responses-to": sign_responses_to,
        "workers": workers,
        "state": state,
        "metrics": metrics,
    }
    with options.usage_errors():
        chosen = files.load(server.Config, config, flags)
    if check:
        server.build_engine(chosen, options.running_clock(now))
        HostKey(chosen)
        print("The settings are sound.")
    else:
        server.run(chosen, options.running_clock(now))
