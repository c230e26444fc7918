"""The requests that need permission: transfers, NOTIFY, UPDATE and queries in a catalog. All are refused by default."""

import logging
from collections import Counter
from collections.abc import Awaitable, Generator
from functools import partial
from typing import NamedTuple

from msgspec import structs

from rootward import limits
from rootward.authoritative import transfer_out
from rootward.authoritative.search import apex_node
from rootward.authoritative.update import Grant
from rootward.daemon.crypto_quota import CryptoQuota
from rootward.findings import transactions as faults
from rootward.keys.policy import POLICIES
from rootward.legacy.dialects import has_old_signing
from rootward.legacy.serving import in_transfer_order
from rootward.net import tls
from rootward.server import ipc
from rootward.server.ipc import IpcChannel, Request
from rootward.server.query import sig0_key_lookup
from rootward.server.query.replays import Claim, SeenRequests
from rootward.server.query.snapshot import ZoneSnapshot
from rootward.server.settings import Rules, ZoneRules
from rootward.store.store import Store
from rootward.store.version import Version
from rootward.transaction.seal import NotAuthentic, Seal
from rootward.transaction.sig0 import Signed
from rootward.validator.chain import Clock
from rootward.wire import names, respond, rtypes
from rootward.wire.message import AA, NOTIFY, OPCODE, UPDATE, Message, Option, Rcode, extended_error, is_early_sig
from rootward.wire.respond import Response
from rootward.wire.rrset import IN

_log = logging.getLogger(__name__)
_REFUSALS_LOGGED = 10
"""In a second. Anyone can cause them."""
_PROHIBITED, _OTHER = 18, 0
_LONGEST_CAUSE = 150
_TIMES_UNSIGNED = "a SIG in RFC 2065's form could be replayed for ever, so it grants nothing; sign as in RFC 2931"


class RestrictedRequest(NamedTuple):
    wire: bytes
    query: Message
    address: str
    tcp: bool
    options: tuple[Option, ...]
    """For the response."""
    seal: Seal | None = None
    key: bytes | None = None
    """The name of the key that is proved to have signed it."""
    identity: bytes = b""
    """What all copies of a signed request have in common."""
    session: tls.Session | None = None

    @property
    def sender(self) -> str:
        return (
            self.address
            + " over TLS" * bool(self.session)
            + (f" with the key {names.to_text(self.key)}" if self.key else "")
        )

    @property
    def what(self) -> str:
        if not AccessControl.takes(self.query):
            return f"a query for {names.to_text(self.query.questions[0].name)} in a catalog"
        kind = {UPDATE: "an update", NOTIFY: "a NOTIFY"}.get(self.query.flags & OPCODE, "a transfer")
        return f"{kind} of {names.to_text(self.query.questions[0].name)}"

    def render(self, response: Response) -> bytes:
        """With room for its signature."""
        response = structs.replace(response, options=response.options + self.options)
        return respond.render(self.query, response, tcp=self.tcp, reserve=self.seal.size if self.seal else 0)

    def reply(self, response: Response) -> bytes:
        return self.seal.sign(self.render(response)) if self.seal else self.render(response)


Outcome = Response | Generator[bytes, None, None]
_FORBIDDEN = Response(Rcode.REFUSED, options=(extended_error(_PROHIBITED),))


class AccessControl:
    def __init__(self, store: Store, manager: IpcChannel, seen: SeenRequests, clock: Clock) -> None:
        self._store, self._manager, self._clock = store, manager, clock
        self._seen = seen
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
        if self._may_log():
            _log.warning("refused %s from %s: %s", what, sender, cause)

    def _may_log(self) -> bool:
        second = int(self._clock())
        self._logged = self._logged + 1 if second == self._second else 1
        self._second = second
        return self._logged <= _REFUSALS_LOGGED

    def handle(self, asked: RestrictedRequest, served: ZoneSnapshot, rules: Rules) -> Outcome | Awaitable[Outcome]:
        """A SIG(0) is not looked at here."""
        query, opcode = asked.query, asked.query.flags & OPCODE
        if len(query.questions) != 1 or (opcode and query.questions[0].rtype != rtypes.SOA):
            return Response(Rcode.FORMERR)
        version, allowed = _zone_of(query, served, rules)
        if version is None or allowed is None:
            self.log_refusal(asked.what, asked.sender, "it is not a zone of this server")
            return Response(Rcode.NOTAUTH)
        objection = _objection if opcode else self._objection_to_reading
        if cause := objection(asked, allowed, version.apex):
            self.log_refusal(asked.what, asked.sender, cause)
            return _FORBIDDEN
        grants = allowed.grants_of(asked.key, version.apex) if asked.key else []
        return self._pass_on(asked, grants) if opcode else self._transfer(asked, version)

    def refuse_catalog_query(self, asked: RestrictedRequest, catalog: Version, rules: Rules) -> Response | None:
        """The refusal of a query in a catalog. None if the client may transfer the catalog, and so may query it."""
        allowed = rules.of(catalog.metadata)
        cause: str | None = "it is not a zone of this server"
        if allowed:
            cause = self._objection_to_reading(asked, allowed, catalog.apex)
        if cause is None:
            return None
        self.log_refusal(asked.what, asked.sender, cause)
        return _FORBIDDEN

    def _objection_to_reading(self, asked: RestrictedRequest, allowed: ZoneRules, apex: bytes) -> str | None:
        """A request's signature counts only from the address that first sent it, and only once by TCP."""
        cause = _objection(asked, allowed, apex)
        if asked.key not in allowed.transferrers:
            return cause
        claim = self._claim(asked)  # Even if it is refused: a copy may come by a way that is allowed.
        if cause or claim is Claim.OWN:
            return cause
        if claim is Claim.NO_ROOM:
            return f"it is past {limits.SIGNED_REQUESTS}"
        if claim is Claim.SPENT:
            return "it is a replay: the same signed request has come by TCP before"
        return "it is a replay: the same signed request came from another address"

    def _claim(self, asked: RestrictedRequest) -> Claim:
        """A full disk must not let the secondaries' copies expire, so then the request is served."""
        try:
            return self._seen.claim(asked.identity, asked.address, int(self._clock()), tcp=asked.tcp)
        except OSError as error:
            if self._may_log():
                _log.warning("%s from %s could be replayed, as it cannot be noted: %s", asked.what, asked.sender, error)
            return Claim.OWN

    @staticmethod
    def needs_its_sig0(asked: RestrictedRequest, served: ZoneSnapshot, rules: Rules) -> bool:
        """RFC 2931 §3.2: one that nothing requires is ignored."""
        version, allowed = _zone_of(asked.query, served, rules) if len(asked.query.questions) == 1 else (None, None)
        return bool(version and allowed and _objection(asked, allowed, version.apex))

    async def authenticate(
        self, asked: RestrictedRequest, signed: Signed, served: ZoneSnapshot, rules: Rules, quota: CryptoQuota
    ) -> RestrictedRequest | Response:
        """The request with its key, or else the response. All that is cheap is checked first."""
        now, (version, allowed) = int(self._clock()), _zone_of(asked.query, served, rules)
        claimed = asked._replace(key=signed.signer, identity=signed.identity(now))
        earlier = served.view.outcome_of(claimed.identity)
        cause = _objection(claimed, allowed, version.apex) if version and allowed else "it is not a zone of this server"
        is_configured = signed.signer in rules.public_keys or signed.signer in rules.keys
        configured = sig0_key_lookup.PublicKeys(rules.public_keys.get(signed.signer, []))
        found = configured if is_configured else sig0_key_lookup.served_keys(served, signed.signer)
        try:
            if found is None and rules.resolver and not cause:
                signed.check_time(now)
                found = await sig0_key_lookup.looked_up_keys(rules.resolver, signed.signer)
            keys, form = found or sig0_key_lookup.PublicKeys()
            policy = POLICIES[rules.config.algorithm_policy]
            candidates = signed.candidates((key for key in keys if is_configured or policy.allows(key.dnskey)), form)
            signed.check_time(int(self._clock()))
            if not cause:
                await quota.run(partial(signed.check_signature, candidates))
                if asked.tcp or (asked.query.flags & OPCODE == UPDATE and not earlier):  # A replay is anyone's.
                    quota.refund(asked.address, asked.tcp)
                return claimed
        except NotAuthentic as error:
            is_unknown = error.findings[0].code == faults.KEY_UNKNOWN.code
            if is_unknown and earlier:  # The update itself removed the key that signed it.
                return _as_response(Rcode(earlier[0]), earlier[1])
            if asked.query.signature and is_early_sig(asked.query.signature):
                self.log_refusal(asked.what, asked.sender, _TIMES_UNSIGNED)
                return _as_response(Rcode.NOTAUTH, _TIMES_UNSIGNED)
            self.log_refusal(asked.what, asked.sender, str(error))
            return _FORBIDDEN if is_unknown else _as_response(Rcode.NOTAUTH, str(error))
        self.log_refusal(asked.what, claimed.sender, cause)
        return _FORBIDDEN

    async def _pass_on(self, asked: RestrictedRequest, grants: list[Grant]) -> Response:
        rcode, cause = await self._manager.ask(
            Request(asked.wire, grants, asked.identity, self._clock() + ipc.PATIENCE)
        )
        if asked.query.flags & OPCODE == NOTIFY:
            return Response(rcode, AA)
        self.counts["rejected" if rcode else "applied"] += 1
        level = logging.WARNING if rcode else logging.INFO
        _log.log(level, "%s from %s: %s, %s", asked.what, asked.sender, rcode.name, cause or "as before")
        return _as_response(rcode, cause)

    def _transfer(self, asked: RestrictedRequest, version: Version) -> Outcome:
        is_whole = asked.query.questions[0].rtype == rtypes.AXFR
        serial = None if is_whole else transfer_out.clients_serial(asked.query)
        if (is_whole and not asked.tcp) or (not is_whole and serial is None):
            return Response(Rcode.FORMERR)
        if version.metadata.serial is None or version.metadata.is_expired:
            return Response(Rcode.SERVFAIL)
        if not asked.tcp:  # RFC 1995 §2: the SOA alone sends a client that is behind to TCP.
            return Response(flags=AA, answer=[version.soa.signed_by(())])
        return self._stream(asked, version.apex, serial)

    def _stream(self, asked: RestrictedRequest, apex: bytes, serial: int | None) -> Generator[bytes, None, None]:
        """It has a view of its own, so it sends one whole version however long it takes."""
        with self._store.view() as view:
            version, seal = view.zone(apex), asked.seal
            if version is None or version.metadata.serial is None or self._transfers >= limits.TRANSFERS_OUT.value:
                yield asked.reply(
                    Response(Rcode.SERVFAIL, options=(extended_error(_OTHER, str(limits.TRANSFERS_OUT)),))
                )
                return
            kind, rrsets = transfer_out.contents(version, serial)
            if kind == "AXFR" and has_old_signing(top := apex_node(version)):
                rrsets = in_transfer_order(top, rrsets)
            self._transfers += 1
            try:
                for wire in transfer_out.messages(asked.query, rrsets, seal.size if seal else 0, asked.options):
                    yield seal.sign(wire) if seal else wire
            finally:
                self._transfers -= 1
            if kind:
                self.counts[kind] += 1
                _log.info(
                    "%s: sent serial %d by %s to %s", names.to_text(apex), version.metadata.serial, kind, asked.sender
                )


def _zone_of(query: Message, served: ZoneSnapshot, rules: Rules) -> tuple[Version | None, ZoneRules | None]:
    """The zone whose permission the request needs, with its rules."""
    question = query.questions[0]
    version = None
    if respond.objection(query) is None:
        version = served.catalog_asked_about(question)
    elif AccessControl.takes(query) and question.rclass == IN:
        version = served.version(question.name)
    return version, rules.of(version.metadata) if version else None


def _objection(asked: RestrictedRequest, allowed: ZoneRules, apex: bytes) -> str | None:
    opcode, key = asked.query.flags & OPCODE, asked.key
    if opcode == NOTIFY:
        return None if allowed.may_notify(asked.address, key) else "it is not from one of the zone's primaries"
    if opcode != UPDATE:
        if asked.session and asked.session.protocol != tls.DOT:  # RFC 9103 §7.1
            return 'its TLS handshake did not offer the protocol "dot"'
        if not asked.session and (allowed.config.transfer_tls_only or allowed.config.transfer_certificates):
            return "this zone is transferred only over TLS"
        return (
            None if allowed.may_transfer(asked.address, key, asked.session) else "no grant lets it transfer this zone"
        )
    if key is None:
        return "it is not signed"
    return None if allowed.grants_of(key, apex) else "the key has no grant in this zone"


def _as_response(rcode: Rcode, cause: str) -> Response:
    reason = extended_error(_OTHER, cause.encode("ascii", "replace")[:_LONGEST_CAUSE].decode())
    return Response(rcode, options=(reason,) if rcode else ())
