"""A worker of the authoritative server: every message that comes in, and what goes back."""

from collections.abc import Awaitable, Generator

from rootward.authoritative import cookies
from rootward.authoritative.cookies import Cookies
from rootward.daemon.crypto_quota import CryptoQuota
from rootward.daemon.host_key import sealed
from rootward.legacy.serving import AnyGeneration
from rootward.net import addresses
from rootward.net.listen import Reply, Responses
from rootward.net.tls import Session
from rootward.server.query.access_control import AccessControl, Outcome, RestrictedRequest
from rootward.server.query.rate_limit import RateLimiter
from rootward.server.query.snapshot import ZoneSnapshot
from rootward.server.settings import Rules
from rootward.store.store import Store
from rootward.store.version import Version
from rootward.transaction import sig0
from rootward.transaction.seal import NotAuthentic
from rootward.transaction.tsig import Exchange
from rootward.validator.chain import Clock
from rootward.wire import message, prebuilt, respond
from rootward.wire.errors import WireError
from rootward.wire.message import AA, TC, Message, Option, Rcode
from rootward.wire.prebuilt import COOKIE, PlainQuery
from rootward.wire.respond import NO_RESPONSE, Response

_COOKIE_SIZE = 28
_SLIP = 2
"""Of the responses that are held back, one in this many is replaced by a small one that an honest client can act on."""


class Worker:
    """`generation` is shared with the keeper, which raises it after each change."""

    def __init__(
        self,
        store: Store,
        rules: Rules,
        generation: memoryview,
        limiter: RateLimiter,
        privileged: AccessControl,
        clock: Clock,
    ) -> None:
        self._store, self._generation, self._limiter, self._privileged, self._clock = (
            store,
            generation,
            limiter,
            privileged,
            clock,
        )
        self.queries = self.limited = 0
        self.quota = CryptoQuota(clock)
        self._seen, self._served = -1, ZoneSnapshot(store.view(), 0, rules)
        self.follow(rules)

    def follow(self, rules: Rules) -> None:
        config, self._rules = rules.config, rules
        self._is_listed = rules.host_key.is_listed if config.sign_responses_to else None
        self._answers = AnyGeneration(rules.certificates, self._clock)
        self._rate = config.rate_limit
        self._is_exempt = addresses.matcher(config.rate_limit_exempt if self._rate else ["0.0.0.0/0", "::/0"])
        self._cookies = Cookies(bytes.fromhex(config.cookie_secret or "") or self._served.view.secret)
        self._seen = -1  # The next query starts a packet cache of the new size, without answers under the old rules.

    def catch_up(self) -> None:
        if self._generation[0] != self._seen:
            generation = self._generation[0]
            cache_size = self._rules.config.cache_size // self._rules.config.workers
            served = ZoneSnapshot(self._store.view(), cache_size, self._rules)
            self._served.view.close()
            self._served = served
            self._seen = generation

    def handle(self, wire: bytes, address: str, tcp: bool) -> Reply:
        self.queries += 1
        if self._generation[0] != self._seen:
            self.catch_up()
        if tcp or (self._is_listed and self._is_listed(address)):
            return self._any(wire, address, tcp)
        packet = self._served.packets.get(wire[2:])
        if packet and self._is_exempt(address):
            return wire[:2] + packet[2:]
        query = None if packet else prebuilt.read_plain(wire)
        if query and (not query.cookie or cookies.is_well_formed(query.cookie)):
            return self._plain(query, address)
        if packet:
            return self._held_back(wire, b"") if self._is_over(address, packet[:2]) else wire[:2] + packet[2:]
        if prebuilt.seems_to_have_sig0(wire, only_updates=not self._rules.host_key.key):
            return self.quota.turn_away(wire, address) or self._any(wire, address, tcp)
        return self._any(wire, address, tcp)

    def handle_secured(self, session: Session, wire: bytes, address: str, tcp: bool) -> Reply:
        self.queries += 1
        self.catch_up()
        return self._any(wire, address, tcp, session)

    def _plain(self, query: PlainQuery, address: str) -> Reply:
        packet = self._served.packets.get(query.general) or self._make(query)
        if packet is None or len(packet) + _COOKIE_SIZE * bool(query.cookie) > query.size_limit:
            return self._any(query.wire, address, False)
        cookie, is_proven = (
            self._cookies.respond(query.cookie, address, int(self._clock())) if query.cookie else (b"", False)
        )
        if not is_proven and self._is_over(address, packet[:2]):
            return self._held_back(query.wire, cookie)
        return prebuilt.addressed(packet, query, cookie)

    def _make(self, query: PlainQuery) -> bytes | None:
        """The response to the general query, with its kind in place of its ID. None if it cannot be kept."""
        if denied := self._served.deny_quickly(query):
            return _kind(Rcode.NXDOMAIN, denied[1], 0) + denied[0][2:]
        general = respond.screen(bytes(2) + query.general)
        if isinstance(general, bytes):
            return None
        response = self._answers.answer(general, self._served.find, tcp=False)
        if response.options or response.depends_on_time or self._catalog_of(general):
            return None
        packet = _kind_of(general, response) + respond.render(general, response, tcp=False)[2:]
        self._served.keep(query.general, packet)
        return packet

    def _catalog_of(self, query: Message) -> Version | None:
        """The catalog that a query was just answered from, unless the answer is public."""
        return self._served.catalog_asked_about(query.questions[0]) if self._served.catalogs else None

    def _is_over(self, address: str, kind: bytes) -> bool:
        return not self._is_exempt(address) and self._limiter.count(address, kind, self._clock()) > self._rate

    def _held_back(self, wire: bytes, cookie: bytes) -> bytes:
        """A client can get past the limit by TCP, or with the cookie that it is given (RFC 7873 §5.2.3)."""
        self.limited += 1
        query = respond.read(wire) if self.limited % _SLIP == 0 else NO_RESPONSE
        if isinstance(query, bytes):
            return NO_RESPONSE
        response = Response(Rcode.BADCOOKIE, options=((COOKIE, cookie),)) if cookie else Response(flags=AA | TC)
        return respond.render(query, response, tcp=False)

    def _any(self, wire: bytes, address: str, tcp: bool, session: Session | None = None) -> Reply:
        query = respond.read(wire, takes_updates=True)
        if isinstance(query, bytes):
            return self._unreadable(wire, query, address, tcp)
        cookie, is_proven = self._cookie_for(query, address)
        asked = RestrictedRequest(wire, query, address, tcp, _as_options(cookie), session=session)
        try:
            exchange = Exchange.accept(wire, query, self._rules.keys, self._clock)
            signed = sig0.find(wire, query)
        except WireError:
            return asked.render(Response(Rcode.FORMERR))
        except NotAuthentic as error:
            self._privileged.log_refusal("a request", address, str(error))
            return error.seal(asked.render(Response(Rcode.NOTAUTH)))
        if exchange:
            asked = asked._replace(seal=exchange, key=exchange.key.name, identity=exchange.request)
        else:
            seal = self._rules.host_key.seal_for(wire, query, address, self._clock)
            is_needed = signed and AccessControl.needs_its_sig0(asked, self._served, self._rules)
            if seal or is_needed:
                refusal = self.quota.refusal(query, address, tcp, asked.options)
                return refusal or self._with_public_keys(asked._replace(seal=seal), signed if is_needed else None, seal)
        outcome = self._outcome_of(asked)
        if not isinstance(outcome, Response):
            return outcome if isinstance(outcome, Generator) else _reply_later(asked, outcome)
        if not (tcp or is_proven or exchange) and self._is_over(address, _kind_of(query, outcome)):
            return self._held_back(wire, cookie)
        return asked.reply(outcome)

    def _unreadable(self, wire: bytes, error: bytes, address: str, tcp: bool) -> bytes:
        """What to send for a request that `respond.read` met with `error`."""
        if not tcp and self._is_over(address, _kind(Rcode.FORMERR, b"", 0)):
            return NO_RESPONSE
        request = message.salvage(wire) if error else None
        cookie = self._cookie_for(request, address)[0] if request else b""
        if request is None or not cookie:
            return error
        return respond.render(request, Response(message.parse(error).rcode, options=_as_options(cookie)), tcp=tcp)

    def _cookie_for(self, query: Message, address: str) -> tuple[bytes, bool]:
        """The cookie to send back, which is empty if no well-formed one came, and whether the address is proved."""
        given = cookies.option_of(query)
        if given is None or not cookies.is_well_formed(given):
            return b"", False
        return self._cookies.respond(given, address, int(self._clock()))

    async def _with_public_keys(
        self, asked: RestrictedRequest, signed: sig0.Signed | None, seal: sig0.Responder | None
    ) -> Responses:
        async with self.quota.admit(asked.address, asked.tcp):
            self.catch_up()
            proved = (
                await self._privileged.authenticate(asked, signed, self._served, self._rules, self.quota)
                if signed
                else asked
            )
            self.catch_up()
            outcome = self._outcome_of(proved) if isinstance(proved, RestrictedRequest) else proved
            if not isinstance(outcome, Response | Generator):
                outcome = await outcome
            if not isinstance(outcome, Response):
                return outcome
            wire = asked.render(outcome)
            return await sealed(wire, asked.query, asked.tcp, seal, self.quota, asked.options) if seal else wire

    def _outcome_of(self, asked: RestrictedRequest) -> Outcome | Awaitable[Outcome]:
        query = asked.query
        rcode = respond.objection(query)
        if rcode is Rcode.BADVERS:
            return Response(rcode)
        given = cookies.option_of(query)
        if given is not None and not cookies.is_well_formed(given):  # RFC 7873 §5.2.2
            return Response(Rcode.FORMERR)
        if rcode is None:
            return self._answer(asked)
        if AccessControl.takes(query):
            return self._privileged.handle(asked, self._served, self._rules)
        if given and rcode is Rcode.FORMERR and not (query.questions or query.answer):
            return self._confirm_cookie(query, given, asked.address)
        return Response(rcode)

    def _answer(self, asked: RestrictedRequest) -> Response:
        response = self._answers.answer(asked.query, self._served.find, tcp=asked.tcp)
        if catalog := self._catalog_of(asked.query):
            return self._privileged.refuse_catalog_query(asked, catalog, self._rules) or response
        return response

    def _confirm_cookie(self, query: Message, given: bytes, address: str) -> Response:
        """The response to a query that has a cookie and no question (RFC 7873 §5.4)."""
        _, is_valid = self._cookie_for(query, address)
        is_bad = cookies.has_server_cookie(given) and not is_valid
        return Response(Rcode.BADCOOKIE if is_bad else Rcode.NOERROR)


def _as_options(cookie: bytes) -> tuple[Option, ...]:
    return ((COOKIE, cookie),) if cookie else ()


async def _reply_later(asked: RestrictedRequest, pending: Awaitable[Outcome]) -> Responses:
    outcome = await pending
    return asked.reply(outcome) if isinstance(outcome, Response) else outcome


def _kind(rcode: int, source: bytes, rtype: int) -> bytes:
    return (hash((rcode, source, rtype)) & 0xFFFF).to_bytes(2)


def _kind_of(query: Message, response: Response) -> bytes:
    """Answers are alike if they are of one RRset, and denials and referrals if they are from one name."""
    return _kind(response.rcode, response.source.lower(), query.questions[0].rtype if response.answer else 0)
