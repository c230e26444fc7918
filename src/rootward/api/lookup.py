"""Look a name up, and validate the answer."""

from collections.abc import Iterable
from datetime import datetime

import dns.name

from rootward.api import stub
from rootward.api.answer import Answer, to_answer
from rootward.dnssec import anchors as trust
from rootward.keys import policy
from rootward.net.addresses import parse_endpoint
from rootward.wire import names, rtypes, times


def lookup(
    name: str | dns.name.Name,
    rdtype: str | int = "A",
    *,
    server: str | None = None,
    anchors: Iterable[str] | None = None,
    algorithm_policy: str = "current",
    now: datetime | float | None = None,
) -> Answer:
    """Ask `server` (ADDRESS[:PORT]) or the system's resolvers, and judge the answer here.

    Raises BogusError if it fails validation, and IndeterminateError if it or its proof cannot be had.
    """
    rtype = rtypes.for_question(rdtype)
    servers = [parse_endpoint(server)] if server else []
    moment = None if now is None else times.to_seconds(now)
    resolution = stub.resolve(
        names.from_text(str(name)), rtype, servers, trust.from_texts(anchors), policy.named(algorithm_policy), moment
    )
    return to_answer(resolution, rtype)
