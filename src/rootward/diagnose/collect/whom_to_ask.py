"""Decide which servers a survey asks, and which resolvers it tests, from what the user has named."""

from collections.abc import Sequence
from typing import NamedTuple

from rootward.client import assembly
from rootward.net import addresses
from rootward.resolver.cache.delegations import Routes
from rootward.resolver.upstream import Server


class SurveyPlan(NamedTuple):
    """Where a survey starts, and the resolvers whose ability to carry DNSSEC it tests."""

    routes: Routes
    resolvers: list[Server]


def plan(servers: Sequence[str], root_servers: Sequence[str] | None, upstream_port: int | None) -> SurveyPlan:
    """The plan for the servers that were named, if any. Raises ValueError.

    With root servers too, those that were named are resolvers to test. Without, only they are asked.
    """
    port = upstream_port or addresses.DNS_PORT
    if root_servers:
        resolvers = [Server(*addresses.parse_endpoint(server)) for server in servers]
        return SurveyPlan(assembly.routes(root_servers, port=port), resolvers)
    if servers:
        return SurveyPlan(assembly.routes(None, servers, port=port), [])
    resolvers = [Server(*endpoint) for endpoint in addresses.system_resolvers()]
    return SurveyPlan(assembly.routes(None, port=port), resolvers)
