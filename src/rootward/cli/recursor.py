"""`rootward recursor`: run the validating resolver."""

import sys
from typing import Annotated

import typer

from rootward.cli import options


def recursor(
    listen: options.RecursorListen = None,
    allow: Annotated[
        list[str] | None,
        typer.Option(metavar="CIDR", help="The clients to answer. May be repeated. [default: loopback]"),
    ] = None,
    forward: Annotated[
        list[str] | None,
        typer.Option(
            metavar="SERVER",
            help="Forward queries to this resolver instead of iterating: ADDR:PORT, or a tls:// or https:// URL. "
            "May be repeated.",
        ),
    ] = None,
    anchor: options.Anchors = None,
    dialect: options.Dialect = None,
    root_hints: options.RootHints = None,
    upstream_port: options.UpstreamPort = None,
    algorithm_policy: options.OptionalPolicy = None,
    host_key: options.HostKey = None,
    sign_responses_to: options.SignResponsesTo = None,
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
    """Run a validating recursive resolver, until SIGTERM or Ctrl-C.

    It listens on 127.0.0.1:5301 unless told otherwise.
    With --dialect it is a security-aware caching server of that time, and --anchor is a boot file or KEY records.

    Example: rootward recursor --listen 127.0.0.1:5301 --workers 2
    """
    from rootward.cli import output
    from rootward.daemon import lifecycle
    from rootward.daemon.ignored_settings import Source
    from rootward.recursor import ignored_settings
    from rootward.recursor import main as server
    from rootward.recursor.settings import Config, Parts
    from rootward.settings import reader as settings

    flags = {
        "listen": listen,
        "allow": allow,
        "forward": {".": forward} if forward else None,
        "anchors": anchor,
        "dialect": dialect and dialect.value,
        "root-hints": root_hints,
        "upstream-port": upstream_port,
        "algorithm-policy": algorithm_policy and algorithm_policy.value,
        "host-key": host_key,
        "sign-responses-to": sign_responses_to,
        "tls-cert": tls_cert,
        "tls-key": tls_key,
        "tls-ca": tls_ca,
        "workers": workers,
        "state": state,
        "metrics": metrics,
    }

    def read_config() -> Config:
        return settings.load(Config, config, flags)

    with options.usage_errors():
        configuration = read_config()
    parts = Parts(configuration, config, options.running_clock(now))
    ignored = ignored_settings.ignored_settings(parts, Source(config, flags))
    if check:
        output.print_findings(ignored, sys.stderr)
        lifecycle.check_user(configuration)
        parts.check_root()
        print("The settings are valid.")
    else:
        server.run(parts, ignored, read_config)
