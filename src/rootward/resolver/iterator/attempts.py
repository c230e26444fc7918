"""The tries that one server gets for one question: how many, in what modes, and how long each is waited for."""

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
_MOST_DOUBLINGS = 3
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
    """A server, and how far it has got with the question.

    The four flags are independent. A server that answered REFUSED is broken and has answered uselessly, one that
    answered SERVFAIL has only answered uselessly, and one that is unreachable is only broken. Each of the first two
    may be asked once more, and then call for a query over TCP.
    """

    server: Server
    modes: list[QueryMode]
    """The modes in which the server is still to be asked, one for each try."""
    tries: int = 0
    give_up_at: float = math.inf
    must_resend_now: bool = False
    """The server's response called for another mode. That query goes out at once, and does not count as a try."""
    needs_control_question: bool = False
    """If a query is overdue, a control question is to test whether the server answers anything at all."""
    has_answered_uselessly: bool = False
    """The server has given an error or a lame response."""
    is_broken: bool = False
    """The server has failed as a whole, and not just on this question."""
    tcp_tries: int = 0
    failure: ServerFailed | None = None

    def drop(self, failure: ServerFailed) -> None:
        """Neither ask the server again nor wait for it."""
        self.failure = failure
        self.modes = []
        self.give_up_at = 0
        self.is_broken = True


class Query(Struct, eq=False):
    """One query that has been sent to a candidate."""

    candidate: Candidate
    question: Question
    mode: QueryMode
    sent: float
    events_when_sent: int
    """The server's `Host.events` at that moment."""
    is_control: bool = False
    probed: ZoneServer | None = None
    """Set while this query is the one probe of its type that a dead server may have."""
    is_overdue: bool = False

    @property
    def is_plain_tcp(self) -> bool:
        return self.mode.tcp and not self.candidate.server.is_encrypted

    def end_probe(self) -> None:
        """If this query is a dead server's probe, let another of its type be sent."""
        if self.probed:
            self.probed.probed_types.discard(self.question.rtype)
            self.probed = None


def modes_to_try(first: QueryMode, overdue: int) -> list[QueryMode]:
    """The mode of each try at one server. RFC 9520 §3.1 allows at most three tries over each transport.

    `overdue` counts the overdue queries to other servers.
    """
    if first == ENCRYPTED:
        return [first, first, first]
    if first == WITHOUT_EDNS:
        return [first, first, QueryMode(tcp=True, edns=None), first]
    if first == SMALL or overdue >= _SMALL_AFTER:
        return [SMALL, USUAL, OVER_TCP, SMALL]
    return [USUAL, SMALL, OVER_TCP, USUAL]


def seconds_until_overdue(
    query: Query, infrastructure: InfrastructureCache, *, is_recursive: bool, others_wait: bool
) -> float:
    """How long to wait for the response. `others_wait` is whether some server has not had its turn yet."""
    server = query.candidate.server
    wait = infrastructure.expected_wait(server)
    if server.is_encrypted and query.is_control:
        wait = max(wait, _HANDSHAKE_WAIT)
    elif is_recursive or server.is_encrypted:
        wait = max(wait, _FORWARDER_WAIT)
    elif query.mode.tcp:
        wait *= 2
    if others_wait:
        return wait
    backoff = 1 << min(infrastructure.host(server).timeouts, _MOST_DOUBLINGS)
    return max(wait, min(wait * backoff, _LONGEST_BACKOFF))
