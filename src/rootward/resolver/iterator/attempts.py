"""The tries that one server gets for one question: how many, in what ways, and how long each is waited for."""

import math
from typing import NamedTuple

from msgspec import Struct

from rootward.resolver.cache.infrastructure import InfrastructureCache, ZoneServer
from rootward.resolver.upstream import ENCRYPTED, OVER_TCP, SMALL, USUAL, WITHOUT_EDNS, QueryMode, Server, ServerFailed
from rootward.wire.message import Question

_FORWARDER_WAIT = 1.0
"""The shortest wait for a server that may have to recurse first."""
_HANDSHAKE_WAIT = 4.0
"""An encrypted server is not taken for dead before this, since a question may then go out in clear text."""
_LONGEST_BACKOFF = 2.0
TCP_TRIES = 2
_SMALL_AFTER = 2
"""Once this many queries are overdue, it may be this machine's own path that drops large datagrams."""


class RetryPolicy(NamedTuple):
    """How hard to try. Within `most_tries`, every server is asked once."""

    patience: float
    """For how many seconds a silent server is asked again and waited for."""
    fewest_tries: int = 3
    most_tries: float = math.inf


class Candidate(Struct, eq=False):
    """A server, and how far it has got with the question."""

    server: Server
    ways: list[QueryMode]
    """In which it is still to be asked."""
    tries: int = 0
    give_up_at: float = math.inf
    is_urgent: bool = False
    """It has responded, and its next way follows from that."""
    needs_control_question: bool = False
    has_answered: bool = False
    """With something of no use."""
    is_out_of_order: bool = False
    tcp_tries: int = 0
    failure: ServerFailed | None = None


class Query(Struct, eq=False):
    candidate: Candidate
    question: Question
    way: QueryMode
    sent: float
    events_when_sent: int
    is_control: bool = False
    probed: ZoneServer | None = None
    is_overdue: bool = False


def ways_to_try(first: QueryMode, overdue: int) -> list[QueryMode]:
    """RFC 9520 §3.1: at most three tries over each transport. `overdue` counts the queries to other servers."""
    if first == ENCRYPTED:
        return [first, first, first]
    if first == WITHOUT_EDNS:
        return [first, first, QueryMode(tcp=True, edns=None), first]
    if first == SMALL or overdue >= _SMALL_AFTER:
        return [SMALL, USUAL, OVER_TCP, SMALL]
    return [USUAL, SMALL, OVER_TCP, USUAL]


def wait_for(query: Query, infrastructure: InfrastructureCache, *, is_recursive: bool, others_wait: bool) -> float:
    """The seconds until it is overdue. `others_wait` is whether some server has not had its turn yet."""
    server = query.candidate.server
    wait = infrastructure.expected_wait(server)
    if server.is_encrypted and query.is_control:
        wait = max(wait, _HANDSHAKE_WAIT)
    elif is_recursive or server.is_encrypted:
        wait = max(wait, _FORWARDER_WAIT)
    elif query.way.tcp:
        wait *= 2
    if others_wait:
        return wait
    backoff = 1 << min(infrastructure.host(server).timeouts, 3)
    return max(wait, min(wait * backoff, _LONGEST_BACKOFF))
