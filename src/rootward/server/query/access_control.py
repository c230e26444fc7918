"""The requests that need permission: transfers, NOTIFY, UPDATE and queries in a catalog. All are refused by default."""

import logging
from collections import Counter
from collections.abc import Awaitable
from functools import partial
from typing import NamedTuple

from rootward import limits
from rootward.authoritative.update import Grant
from rootward.daemon.crypto_quota import CryptoQuota
from rootward.findings import transactions as faults
from rootward.keys.policy import POLICIES
from rootward.net import tls
from rootward.server import ipc
from rootward.server.ipc import IpcChannel
from rootward.server.query import sig0_key_lookup
from rootward.server.query.replays import Claim, SeenRequests
from rootward.server.query.request import ClientRequest, Outcome, is_restricted, response_with_cause
from rootward.server.query.sig0_key_lookup import PublicKeys
from rootward.server.query.snapshot import ZoneSnapshot
from rootward.server.query.transfers import TransferSender
from rootward.server.rules import Rules, ZoneRules
from rootward.store.store import Store
from rootward.store.version import Version
from rootward.transaction.interfaces import NotAuthentic
from rootward.transaction.sig0 import Signed
from rootward.validator.chain import Clock
from rootward.wire import respond, rtypes
from rootward.wire.message import AA, NOTIFY, OPCODE, UPDATE, Message, Rcode, extended_error, is_early_sig
from rootward.wire.respond import Response
from rootward.wire.rrset import IN

_log = logging.getLogger(__name__)
_MAX_WARNINGS_PER_SECOND = 10
"""Anyone can cause a refusal, and so could flood the log."""
_EDE_PROHIBITED = 18
_PROHIBITED = Response(Rcode.REFUSED, options=(extended_error(_EDE_PROHIBITED),))
_UNKNOWN_ZONE = "it is not a zone of this server"
_TIMES_UNSIGNED = "a SIG in RFC 2065's form could be replayed for ever, so it grants nothing; sign as in RFC 2931"


class _TargetZone(NamedTuple):
    """The zone whose permission a request needs."""

    version: Version
    rules: ZoneRules


class AccessControl:
    """Decides who may do what, and hands each allowed request on: to `TransferSender`, or to the writer process."""

    def __init__(self, store: Store, writer: IpcChannel, seen: SeenRequests, clock: Clock) -> None:
        self._writer = writer
        self._seen = seen
        self._clock = clock
        self.counts: Counter[str] = Counter()
        """For the metrics: how many requests were "refused", "applied" or "rejected", or sent as "AXFR" or "IXFR"."""
        self._transfers = TransferSender(store, self.counts)
        self._log_second = 0
        self._warnings_in_second = 0

    def handle(self, request: ClientRequest, snapshot: ZoneSnapshot, rules: Rules) -> Outcome | Awaitable[Outcome]:
        """Refuse or carry out a transfer, a NOTIFY or an UPDATE. A SIG(0) counts only after `authenticate`."""
        query = request.query
        is_notify_or_update = bool(query.flags & OPCODE)
        if len(query.questions) != 1:
            return Response(Rcode.FORMERR)
        if is_notify_or_update and query.questions[0].rtype != rtypes.SOA:
            return Response(Rcode.FORMERR)
        zone = _target_zone(query, snapshot, rules)
        if zone is None:
            self.log_refusal(request.description, request.sender, _UNKNOWN_ZONE)
            return Response(Rcode.NOTAUTH)
        if is_notify_or_update:
            if cause := _why_refused(request, zone):
                return self._refuse(request, cause)
            grants = zone.rules.grants_of(request.key, zone.version.apex) if request.key else []
            return self._send_to_writer(request, grants)
        if cause := self._why_reading_is_refused(request, zone):
            return self._refuse(request, cause)
        return self._transfers.answer(request, zone.version)

    def refuse_catalog_query(self, request: ClientRequest, catalog: Version, rules: Rules) -> Response | None:
        """The refusal of a query in a catalog. None if the client may transfer the catalog, and so may query it."""
        zone_rules = rules.of(catalog.metadata)
        if zone_rules is None:
            return self._refuse(request, _UNKNOWN_ZONE)
        if cause := self._why_reading_is_refused(request, _TargetZone(catalog, zone_rules)):
            return self._refuse(request, cause)
        return None

    def _why_reading_is_refused(self, request: ClientRequest, zone: _TargetZone) -> str | None:
        """Why a transfer, or a query in a catalog, is refused. This adds replay protection to `_why_refused`.

        A request's signature counts only from the address that first sent it, and only once by TCP.
        """
        cause = _why_refused(request, zone)
        if request.key not in zone.rules.transferrers:
            return cause
        claim = self._claim(request)  # Even if the request is refused: a copy may come from an address that is allowed.
        if cause or claim is Claim.OWN:
            return cause
        if claim is Claim.NO_ROOM:
            return f"it is past {limits.SIGNED_REQUESTS}"
        if claim is Claim.SPENT:
            return "it is a replay: the same signed request has come by TCP before"
        return "it is a replay: the same signed request came from another address"

    def _claim(self, request: ClientRequest) -> Claim:
        """Note a signed request as seen. If that fails it is served: a full disk must not let secondaries expire."""
        try:
            return self._seen.claim(request.identity, request.address, int(self._clock()), tcp=request.tcp)
        except OSError as error:
            if self._may_log():
                text = "%s from %s could be replayed, as it cannot be noted: %s"
                _log.warning(text, request.description, request.sender, error)
            return Claim.OWN

    async def _send_to_writer(self, request: ClientRequest, grants: list[Grant]) -> Response:
        """Have the writer process carry out a NOTIFY or an UPDATE."""
        deadline = self._clock() + ipc.REQUEST_LIFETIME
        rcode, cause = await self._writer.ask(ipc.Request(request.wire, grants, request.identity, deadline))
        if request.query.flags & OPCODE == NOTIFY:
            return Response(rcode, AA)
        if rcode == Rcode.NOERROR:
            self.counts["applied"] += 1
            level = logging.INFO
        else:
            self.counts["rejected"] += 1
            level = logging.WARNING
        _log.log(level, "%s from %s: %s, %s", request.description, request.sender, rcode.name, cause or "as before")
        return response_with_cause(rcode, cause)

    async def authenticate(
        self, request: ClientRequest, signed: Signed, snapshot: ZoneSnapshot, rules: Rules, quota: CryptoQuota
    ) -> ClientRequest | Response:
        """Verify a request's SIG(0). Returns the request with its key filled in, or else the response that ends it.

        All that is cheap is checked first. The snapshot is read only before the first `await`, as it may then close.
        """
        now = int(self._clock())
        zone = _target_zone(request.query, snapshot, rules)
        as_claimed = request._replace(key=signed.signer, identity=signed.identity(now))
        earlier_outcome = snapshot.view.outcome_of(as_claimed.identity)
        cause = _why_refused(as_claimed, zone) if zone else _UNKNOWN_ZONE

        is_configured = signed.signer in rules.public_keys or signed.signer in rules.keys
        signer_keys: PublicKeys | None
        if is_configured:
            signer_keys = PublicKeys(rules.public_keys.get(signed.signer, []))
        else:
            signer_keys = sig0_key_lookup.served_keys(snapshot, signed.signer)
        try:
            if signer_keys is None and rules.resolver and not cause:
                signed.check_time(now)
                signer_keys = await sig0_key_lookup.looked_up_keys(rules.resolver, signed.signer)
            keys, form = signer_keys or PublicKeys()
            if not is_configured:
                policy = POLICIES[rules.config.algorithm_policy]
                keys = [key for key in keys if policy.allows(key.dnskey)]
            candidates = signed.candidates(keys, form)
            signed.check_time(int(self._clock()))
            if cause:
                return self._refuse(as_claimed, cause)
            await quota.run(partial(signed.check_signature, candidates))
        except NotAuthentic as error:
            return self._answer_unauthentic(request, error, earlier_outcome)

        # A valid request does not count against the quota, unless anyone could have replayed it from a forged address.
        is_new_update = request.query.flags & OPCODE == UPDATE and not earlier_outcome
        if request.tcp or is_new_update:
            quota.refund(request.address, request.tcp)
        return as_claimed

    def _answer_unauthentic(
        self, request: ClientRequest, error: NotAuthentic, earlier_outcome: tuple[int, str] | None
    ) -> Response:
        """The response to a request whose SIG(0) failed. `earlier_outcome` is how a copy of it was answered."""
        is_key_unknown = error.findings[0].code == faults.KEY_UNKNOWN.code
        if is_key_unknown and earlier_outcome:  # The update itself removed the key that signed it.
            rcode, cause = earlier_outcome
            return response_with_cause(Rcode(rcode), cause)
        if request.query.signature and is_early_sig(request.query.signature):
            cause = _TIMES_UNSIGNED
        elif is_key_unknown:
            return self._refuse(request, str(error))
        else:
            cause = str(error)
        self.log_refusal(request.description, request.sender, cause)
        return response_with_cause(Rcode.NOTAUTH, cause)

    def _refuse(self, request: ClientRequest, cause: str) -> Response:
        self.log_refusal(request.description, request.sender, cause)
        return _PROHIBITED

    def log_refusal(self, description: str, sender: str, cause: str) -> None:
        """Count a refusal, and log it unless there have been too many within this second."""
        self.counts["refused"] += 1
        if self._may_log():
            _log.warning("refused %s from %s: %s", description, sender, cause)

    def _may_log(self) -> bool:
        second = int(self._clock())
        if second != self._log_second:
            self._log_second = second
            self._warnings_in_second = 0
        self._warnings_in_second += 1
        return self._warnings_in_second <= _MAX_WARNINGS_PER_SECOND


def needs_its_sig0(request: ClientRequest, snapshot: ZoneSnapshot, rules: Rules) -> bool:
    """Whether a request would be refused without its SIG(0). RFC 2931 §3.2: a SIG(0) that nothing needs is ignored."""
    if len(request.query.questions) != 1:
        return False
    zone = _target_zone(request.query, snapshot, rules)
    return zone is not None and _why_refused(request, zone) is not None


def _target_zone(query: Message, snapshot: ZoneSnapshot, rules: Rules) -> _TargetZone | None:
    """The zone whose permission a request needs. None if it needs none, or if no such zone is served."""
    question = query.questions[0]
    version = None
    is_ordinary_query = respond.rcode_if_unanswerable(query) is None
    if is_ordinary_query:
        version = snapshot.restricted_catalog(snapshot.zone_for(question), question)
    elif is_restricted(query) and question.rclass == IN:
        version = snapshot.version(question.name)
    if version is None:
        return None
    zone_rules = rules.of(version.metadata)
    if zone_rules is None:
        return None
    return _TargetZone(version, zone_rules)


def _why_refused(request: ClientRequest, zone: _TargetZone) -> str | None:
    """Why the zone's settings do not allow a request, in words for the log. None if they allow it."""
    opcode = request.query.flags & OPCODE
    if opcode == NOTIFY:
        if not zone.rules.may_notify(request.address, request.key):
            return "it is not from one of the zone's primaries"
        return None
    if opcode == UPDATE:
        if request.key is None:
            return "it is not signed"
        if not zone.rules.grants_of(request.key, zone.version.apex):
            return "the key has no grant in this zone"
        return None
    return _why_transfer_is_refused(request, zone.rules)


def _why_transfer_is_refused(request: ClientRequest, rules: ZoneRules) -> str | None:
    session = request.session
    if session and session.protocol != tls.DOT:  # RFC 9103 §7.1
        return 'its TLS handshake did not offer the protocol "dot"'
    if not session and (rules.config.transfer_tls_only or rules.config.transfer_certificates):
        return "this zone is transferred only over TLS"
    if not rules.may_transfer(request.address, request.key, session):
        return "no grant lets it transfer this zone"
    return None
