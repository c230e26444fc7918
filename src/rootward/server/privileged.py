"""The requests that need permission: transfers, NOTIFY and UPDATE. Nothing is allowed unless it is configured."""

import logging
from collections import Counter
from collections.abc import Generator
from typing import NamedTuple

from msgspec import structs

from rootward import limits
from rootward.authority import transfer_out
from rootward.net.listen import Reply
from rootward.server import link
from rootward.server.link import Link, Request
from rootward.server.serve_config import Rules, ZoneRules
from rootward.server.served import Served
from rootward.store.store import Store
from rootward.store.version import Version
from rootward.transaction.tsig import Exchange
from rootward.validator.chain import Clock
from rootward.wire import names, respond, rtypes
from rootward.wire.message import AA, NOTIFY, OPCODE, UPDATE, Message, Option, Rcode, extended_error
from rootward.wire.respond import Response
from rootward.wire.rrset import IN

_log = logging.getLogger(__name__)
_REFUSALS_LOGGED = 10
"""In a second. Anyone can cause them."""
_PROHIBITED, _OTHER = 18, 0
_LONGEST_CAUSE = 150


class Asked(NamedTuple):
    wire: bytes
    query: Message
    address: str
    tcp: bool
    exchange: Exchange | None
    options: tuple[Option, ...]
    """For the response."""

    @property
    def sender(self) -> str:
        return self.address + (f" with the key {names.to_text(self.exchange.key.name)}" if self.exchange else "")

    def reply(self, response: Response) -> bytes:
        response = structs.replace(response, options=response.options + self.options)
        wire = respond.render(self.query, response, tcp=self.tcp, reserve=self.exchange.size if self.exchange else 0)
        return self.exchange.sign(wire) if self.exchange else wire


class Privileged:
    def __init__(self, store: Store, keeper: Link, clock: Clock) -> None:
        self._store, self._keeper, self._clock = store, keeper, clock
        self.counts: Counter[str] = Counter()
        self._transfers = 0
        self._second, self._logged = 0, 0

    @staticmethod
    def takes(query: Message) -> bool:
        opcode = query.flags & OPCODE
        is_transfer = (
            not opcode and len(query.questions) == 1 and query.questions[0].rtype in (rtypes.AXFR, rtypes.IXFR)
        )
        return is_transfer or opcode in (NOTIFY, UPDATE)

    def log_refusal(self, what: str, sender: str, cause: str) -> None:
        self.counts["refused"] += 1
        second = int(self._clock())
        self._second, self._logged = second, self._logged + 1 if second == self._second else 1
        if self._logged <= _REFUSALS_LOGGED:
            _log.warning("refused %s from %s: %s", what, sender, cause)

    def handle(self, asked: Asked, served: Served, rules: Rules) -> Response | Reply:
        query, opcode = asked.query, asked.query.flags & OPCODE
        if len(query.questions) != 1 or (opcode and query.questions[0].rtype != rtypes.SOA):
            return Response(Rcode.FORMERR)
        question = query.questions[0]
        version = served.version(question.name) if question.rclass == IN else None
        allowed = rules.of(version.about) if version else None
        what = (
            f"{ {UPDATE: 'an update', NOTIFY: 'a NOTIFY'}.get(opcode, 'a transfer') } of {names.to_text(question.name)}"
        )
        if version is None or allowed is None:
            self.log_refusal(what, asked.sender, "it is not a zone of this server")
            return Response(Rcode.NOTAUTH)
        if cause := _objection(asked, allowed):
            self.log_refusal(what, asked.sender, cause)
            return Response(Rcode.REFUSED, options=(extended_error(_PROHIBITED),))
        return self._pass_on(asked, allowed, what) if opcode else self._transfer(asked, version)

    async def _pass_on(self, asked: Asked, allowed: ZoneRules, what: str) -> bytes:
        key, identity = (asked.exchange.key.name, asked.exchange.request) if asked.exchange else (b"", b"")
        rcode, cause = await self._keeper.ask(
            Request(asked.wire, allowed.grants.get(key, []), identity, self._clock() + link.PATIENCE)
        )
        if asked.query.flags & OPCODE == NOTIFY:
            return asked.reply(Response(rcode, AA))
        self.counts["rejected" if rcode else "applied"] += 1
        _log.log(
            logging.WARNING if rcode else logging.INFO, "%s from %s: %s, %s", what, asked.sender, rcode.name, cause
        )
        reason = extended_error(_OTHER, cause.encode("ascii", "replace")[:_LONGEST_CAUSE].decode())
        return asked.reply(Response(rcode, options=(reason,) if rcode else ()))

    def _transfer(self, asked: Asked, version: Version) -> Response | Reply:
        is_whole = asked.query.questions[0].rtype == rtypes.AXFR
        serial = None if is_whole else transfer_out.clients_serial(asked.query)
        if (is_whole and not asked.tcp) or (not is_whole and serial is None):
            return Response(Rcode.FORMERR)
        if version.about.serial is None or version.about.is_expired:
            return Response(Rcode.SERVFAIL)
        if not asked.tcp:  # RFC 1995 §2: the SOA alone sends a client that is behind to TCP.
            return Response(flags=AA, answer=[version.soa.signed_by(())])
        return self._stream(asked, version.apex, serial)

    def _stream(self, asked: Asked, apex: bytes, serial: int | None) -> Generator[bytes, None, None]:
        """It has a view of its own, so it sends one whole version however long it takes."""
        with self._store.view() as view:
            version, exchange = view.zone(apex), asked.exchange
            if version is None or version.about.serial is None or self._transfers >= limits.TRANSFERS_OUT.value:
                yield asked.reply(
                    Response(Rcode.SERVFAIL, options=(extended_error(_OTHER, str(limits.TRANSFERS_OUT)),))
                )
                return
            kind, rrsets = transfer_out.contents(version, serial)
            self._transfers += 1
            try:
                for wire in transfer_out.messages(asked.query, rrsets, exchange.size if exchange else 0):
                    yield exchange.sign(wire) if exchange else wire
            finally:
                self._transfers -= 1
            if kind:
                self.counts[kind] += 1
                _log.info(
                    "%s: sent serial %d by %s to %s", names.to_text(apex), version.about.serial, kind, asked.sender
                )


def _objection(asked: Asked, allowed: ZoneRules) -> str | None:
    opcode, key = asked.query.flags & OPCODE, asked.exchange.key if asked.exchange else None
    if opcode == NOTIFY:
        return None if allowed.may_notify(asked.address, key) else "it is not from one of the zone's primaries"
    if opcode != UPDATE:
        return None if allowed.may_transfer(asked.address, key) else "allow-transfer and transfer-keys do not let it"
    if key is None:
        return "it is not signed"
    return None if key.name in allowed.grants else "the key has no grant in this zone"
