"""A worker of the authoritative server: every message that comes in, and what goes back.

`Worker.handle` tries three paths, the cheapest first:

1. The packet cache has a response to these very bytes.
2. A plain UDP query is reduced to its general form, without its letter case and cookie. That is looked up in the packet
   cache, or else answered by `FastNxdomain`, or else answered in full and cached.
3. Everything else is parsed whole: TCP, TLS, signed messages, transfers, NOTIFY, UPDATE and errors.
"""

from collections.abc import Awaitable, Generator

from rootward.authoritative import cookies
from rootward.authoritative.cookies import NO_COOKIE, CookieReply, Cookies
from rootward.daemon.crypto_quota import CryptoQuota
from rootward.daemon.host_key import sealed
from rootward.net import addresses
from rootward.net.listen import Reply, Responses
from rootward.net.tls import Session
from rootward.server.query.access_control import AccessControl, needs_its_sig0
from rootward.server.query.rate_limit import RateLimiter, rrl_key, rrl_key_of
from rootward.server.query.request import ClientRequest, Outcome, is_restricted
from rootward.server.query.snapshot import ZoneSnapshot
from rootward.server.rules import Rules
from rootward.store.store import Store
from rootward.transaction import sig0
from rootward.transaction.interfaces import NotAuthentic
from rootward.transaction.tsig import Exchange
from rootward.validator.chain import Clock
from rootward.wire import message, prebuilt, respond
from rootward.wire.errors import WireError
from rootward.wire.message import AA, TC, Message, Option, Rcode
from rootward.wire.prebuilt import COOKIE, PlainQuery
from rootward.wire.respond import NO_RESPONSE, Response

_COOKIE_OPTION_SIZE = 28
_SLIP = 2
"""RRL's slip: one in this many limited responses is not dropped, but replaced by a small one that a client can use."""
_EVERY_ADDRESS = ("0.0.0.0/0", "::/0")
_STALE = -1
"""A generation that the shared counter never has."""


class Worker:
    """Answers the messages that one worker process receives.

    `generation` is a counter in shared memory, which the writer process raises after each commit.
    """

    def __init__(
        self,
        store: Store,
        rules: Rules,
        generation: memoryview,
        limiter: RateLimiter,
        access_control: AccessControl,
        clock: Clock,
    ) -> None:
        self._store = store
        self._shared_generation = generation
        self._limiter = limiter
        self._access_control = access_control
        self._clock = clock
        self.queries = 0
        """How many messages have come in."""
        self.limited = 0
        """How many responses RRL has dropped or replaced."""
        self.quota = CryptoQuota(clock)
        self._snapshot = ZoneSnapshot(store.view(), 0, rules, clock)
        self._snapshot_generation = _STALE
        self.apply_settings(rules)

    def apply_settings(self, rules: Rules) -> None:
        """Take new settings into use."""
        config = rules.config
        self._rules = rules
        self._gets_signed_responses = rules.host_key.is_listed if config.sign_responses_to else None
        self._rate_limit = config.rate_limit
        exempt = config.rate_limit_exempt if config.rate_limit else _EVERY_ADDRESS
        self._is_exempt = addresses.matcher(exempt)
        if config.cookie_secret:
            self._cookies = Cookies(bytes.fromhex(config.cookie_secret))
        else:
            self._cookies = Cookies(self._snapshot.view.secret)
        # The next query starts a packet cache of the new size, without answers under the old settings.
        self._snapshot_generation = _STALE

    def refresh_snapshot(self) -> None:
        """Switch to the newest version of the zones, if the writer has committed one."""
        generation = self._shared_generation[0]
        if generation == self._snapshot_generation:
            return
        cache_size = self._rules.config.cache_size // self._rules.config.workers
        previous = self._snapshot
        self._snapshot = ZoneSnapshot(self._store.view(), cache_size, self._rules, self._clock)
        self._snapshot_generation = generation
        previous.view.close()

    def handle(self, wire: bytes, address: str, tcp: bool) -> Reply:
        """Answer a message that came by UDP or TCP.

        This is the hottest path. The first two bytes of a message are its ID, and those of a cached packet are its RRL
        key, so a hit in the packet cache needs no parsing.
        """
        self.queries += 1
        if self._shared_generation[0] != self._snapshot_generation:  # Tested here too, to save a call.
            self.refresh_snapshot()
        if tcp or (self._gets_signed_responses and self._gets_signed_responses(address)):
            return self._handle_any(wire, address, tcp)
        packet = self._snapshot.packet_cache.get(wire[2:])
        if packet:
            if self._is_exempt(address) or not self._is_over_limit(address, packet[:2]):  # Exempt: one call only.
                return wire[:2] + packet[2:]
            return self._drop_or_slip(wire, b"")
        query = prebuilt.read_plain(wire)
        if query and (not query.cookie or cookies.is_well_formed(query.cookie)):
            return self._handle_plain(query, address)
        if prebuilt.seems_to_have_sig0(wire, only_updates=not self._rules.host_key.key):
            refusal = self.quota.turn_away(wire, address)
            if refusal:
                return refusal
        return self._handle_any(wire, address, tcp)

    def handle_secured(self, session: Session, wire: bytes, address: str, tcp: bool) -> Reply:
        """Answer a message that came over TLS."""
        self.queries += 1
        self.refresh_snapshot()
        return self._handle_any(wire, address, tcp, session)

    def _handle_plain(self, query: PlainQuery, address: str) -> Reply:
        """Answer a UDP query that has no EDNS option but a cookie, from the response to its general form."""
        snapshot = self._snapshot
        packet = snapshot.packet_cache.get(query.cache_key)
        if packet is None:
            packet = snapshot.fast_nxdomain(query) or self._build_packet(query)
        cookie_size = _COOKIE_OPTION_SIZE if query.cookie else 0
        if packet is None or len(packet) + cookie_size > query.size_limit:
            return self._handle_any(query.wire, address, False)
        cookie = NO_COOKIE
        if query.cookie:
            cookie = self._cookies.respond(query.cookie, address, int(self._clock()))
        if not cookie.proves_address and self._is_over_limit(address, packet[:2]):
            return self._drop_or_slip(query.wire, cookie.option)
        return prebuilt.adapt_to_query(packet, query, cookie.option)

    def _build_packet(self, query: PlainQuery) -> bytes | None:
        """Answer the general form of a query, and put the response in the packet cache. None if it cannot be cached."""
        general = respond.screen(bytes(2) + query.cache_key)
        if isinstance(general, bytes):
            return None
        snapshot = self._snapshot
        question = general.questions[0]
        zone = snapshot.zone_for(question)
        response = snapshot.responder.answer(general, zone, tcp=False)
        if response.options or response.depends_on_time or snapshot.restricted_catalog(zone, question):
            return None
        packet = rrl_key_of(general, response) + respond.render(general, response, tcp=False)[2:]
        snapshot.cache_packet(query.cache_key, packet)
        return packet

    def _is_over_limit(self, address: str, key: bytes) -> bool:
        """Count a response with this RRL key, and say whether it is one too many."""
        return not self._is_exempt(address) and self._limiter.count(address, key, self._clock()) > self._rate_limit

    def _drop_or_slip(self, wire: bytes, cookie: bytes) -> bytes:
        """What to send in place of a response that is over the rate limit.

        An honest client gets past the limit by TCP, or with the cookie that it is given (RFC 7873 §5.2.3).
        """
        self.limited += 1
        if self.limited % _SLIP != 0:
            return NO_RESPONSE
        query = respond.read(wire)
        if isinstance(query, bytes):
            return NO_RESPONSE
        if cookie:
            return respond.render(query, Response(Rcode.BADCOOKIE, options=_as_options(cookie)), tcp=False)
        return respond.render(query, Response(flags=AA | TC), tcp=False)

    def _handle_any(self, wire: bytes, address: str, tcp: bool, session: Session | None = None) -> Reply:
        """The general path: parse the message, check its TSIG or SIG(0), and answer it without the packet cache."""
        query = respond.read(wire, takes_updates=True)
        if isinstance(query, bytes):
            return self._handle_malformed(wire, query, address, tcp)
        cookie = self._cookie_for(query, address)
        request = ClientRequest(wire, query, address, tcp, _as_options(cookie.option), session=session)
        try:
            tsig = Exchange.accept(wire, query, self._rules.keys, self._clock)
            signed = sig0.find(wire, query)
        except WireError:
            return request.render(Response(Rcode.FORMERR))
        except NotAuthentic as error:
            self._access_control.log_refusal("a request", address, str(error))
            return error.sign_response(request.render(Response(Rcode.NOTAUTH)))

        if tsig:
            request = request._replace(seal=tsig, key=tsig.key.name, identity=tsig.request_identity)
        else:
            seal = self._rules.host_key.seal_for(wire, query, address, self._clock)
            if signed and not needs_its_sig0(request, self._snapshot, self._rules):
                signed = None
            if seal or signed:
                if refusal := self.quota.refusal(query, address, tcp, request.options):
                    return refusal
                return self._handle_with_sig0(request._replace(seal=seal), signed, seal)

        outcome = self._dispatch(request)
        if isinstance(outcome, Response):
            is_address_trusted = tcp or cookie.proves_address or tsig
            if not is_address_trusted and self._is_over_limit(address, rrl_key_of(query, outcome)):
                return self._drop_or_slip(wire, cookie.option)
            return request.reply(outcome)
        if isinstance(outcome, Generator):
            return outcome
        return _reply_later(request, outcome)

    def _handle_malformed(self, wire: bytes, error: bytes, address: str, tcp: bool) -> bytes:
        """Send the `error` response that `respond.read` gave for a request, with a cookie if one can be read."""
        if not tcp and self._is_over_limit(address, rrl_key(Rcode.FORMERR, b"", 0)):
            return NO_RESPONSE
        salvaged = message.salvage(wire) if error else None
        if salvaged is None:
            return error
        cookie = self._cookie_for(salvaged, address).option
        if not cookie:
            return error
        response = Response(message.parse(error).rcode, options=_as_options(cookie))
        return respond.render(salvaged, response, tcp=tcp)

    def _cookie_for(self, query: Message, address: str) -> CookieReply:
        option = cookies.option_of(query)
        if option is None or not cookies.is_well_formed(option):
            return NO_COOKIE
        return self._cookies.respond(option, address, int(self._clock()))

    async def _handle_with_sig0(
        self, request: ClientRequest, signed: sig0.Signed | None, seal: sig0.Responder | None
    ) -> Responses:
        """Answer a request that takes public-key work: to verify its SIG(0), to sign the response, or both.

        That work waits for the crypto quota, and the zones may change during each wait.
        """
        async with self.quota.admit(request.address, request.tcp):
            self.refresh_snapshot()
            verdict: ClientRequest | Response = request
            if signed:
                verdict = await self._access_control.authenticate(
                    request, signed, self._snapshot, self._rules, self.quota
                )
            self.refresh_snapshot()
            outcome = verdict if isinstance(verdict, Response) else self._dispatch(verdict)
            if not isinstance(outcome, Response | Generator):
                outcome = await outcome
            if not isinstance(outcome, Response):
                return outcome
            wire = request.render(outcome)
            if seal:
                return await sealed(wire, request.query, request.tcp, seal, self.quota, request.options)
            return wire

    def _dispatch(self, request: ClientRequest) -> Outcome | Awaitable[Outcome]:
        """Choose what handles a request, by its kind."""
        query = request.query
        error = respond.rcode_if_unanswerable(query)  # None for an ordinary query.
        if error is Rcode.BADVERS:
            return Response(error)
        cookie = cookies.option_of(query)
        if cookie is not None and not cookies.is_well_formed(cookie):  # RFC 7873 §5.2.2
            return Response(Rcode.FORMERR)
        if error is None:
            return self._answer_query(request)
        if is_restricted(query):
            return self._access_control.handle(request, self._snapshot, self._rules)
        if cookie and error is Rcode.FORMERR and not query.questions and not query.answer:
            return self._answer_cookie_query(query, cookie, request.address)
        return Response(error)

    def _answer_query(self, request: ClientRequest) -> Response:
        snapshot = self._snapshot
        question = request.query.questions[0]
        zone = snapshot.zone_for(question)
        if catalog := snapshot.restricted_catalog(zone, question):
            refusal = self._access_control.refuse_catalog_query(request, catalog, self._rules)
            if refusal:
                return refusal
        return snapshot.responder.answer(request.query, zone, tcp=request.tcp)

    def _answer_cookie_query(self, query: Message, cookie: bytes, address: str) -> Response:
        """The response to a query that has a cookie and no question (RFC 7873 §5.4)."""
        if cookies.has_server_cookie(cookie) and not self._cookie_for(query, address).proves_address:
            return Response(Rcode.BADCOOKIE)
        return Response(Rcode.NOERROR)


def _as_options(cookie: bytes) -> tuple[Option, ...]:
    return ((COOKIE, cookie),) if cookie else ()


async def _reply_later(request: ClientRequest, pending: Awaitable[Outcome]) -> Responses:
    outcome = await pending
    if isinstance(outcome, Response):
        return request.reply(outcome)
    return outcome
