"""Make a proof while looking a name up, and check one with no network."""

import contextlib
from collections.abc import Iterable, Sequence
from datetime import datetime

from rootward.client import assembly
from rootward.client.answer import Answer, to_answer
from rootward.dnssec import anchors as trust
from rootward.findings.errors import IndeterminateError
from rootward.keys import policy
from rootward.resolver import proofs
from rootward.resolver.upstream import Transport
from rootward.wire import message, rtypes, times
from rootward.wire.errors import WireError
from rootward.wire.rrset import RRset


def verify_proof(
    proof: bytes,
    name: assembly.Name,
    rdtype: str | int = "A",
    *,
    anchors: Iterable[str] | None = None,
    algorithm_policy: str = "current",
    now: datetime | float | None = None,
) -> Answer:
    """What a chain in RFC 9102's format proves about that name and type. Raises BogusError if it proves nothing.

    An insecure answer has no records: the proof shows only that they cannot be authenticated.
    """
    rtype = rtypes.for_question(rdtype)
    moment = times.or_now(now)
    allowed = policy.named(algorithm_policy)
    trusted = trust.by_zone(trust.read_texts(anchors, moment), allowed)
    rrsets = proofs.decode(bytes(memoryview(proof)))
    validator = proofs.Proof(rrsets, trusted, allowed, moment)
    return to_answer(validator.resolve(assembly.name_of(name), rtype), rtype)


class Collector:
    """A transport that keeps the records which pass through it."""

    def __init__(self, transport: Transport) -> None:
        self._transport = transport
        self._rrsets: list[RRset] = []

    async def __call__(self, query: bytes, address: str, port: int, /, *, tcp: bool) -> bytes:
        wire = await self._transport(query, address, port, tcp=tcp)
        with contextlib.suppress(WireError):
            response = message.parse_response(wire)
            self._rrsets += message.group(response.answer) + message.group(response.authority)
        return wire

    def proof(
        self, name: bytes, rtype: int, anchors: Sequence[trust.Anchor], allowed: policy.AlgorithmPolicy, now: int
    ) -> bytes:
        """A proof with only the collected records that it needs. Raises IndeterminateError if they do not validate."""
        validator = proofs.Proof(self._rrsets, trust.by_zone(anchors, allowed), allowed, now)
        verdict = validator.resolve(name, rtype).verdict
        if not verdict.is_usable or not validator.used:
            raise IndeterminateError(*(finding.as_error() for finding in verdict.findings))
        return proofs.encode(validator.used)
