"""What an authoritative server gives of each of RFC 2065 §6's four states, and when it sets AD (§6.1)."""

from msgspec import structs

from rootward.authoritative.responder import Finder
from rootward.findings.errors import BogusError
from rootward.legacy import denial
from rootward.legacy.answers import LegacyZone
from rootward.legacy.signatures import only_by, signer_of
from rootward.validator.reply import Kind, Reply
from rootward.validator.verdict import Security
from rootward.wire import names, rtypes, times
from rootward.wire.message import AA, AD, CD, Message, Question, Rcode, extended_error
from rootward.wire.records import Rrsig
from rootward.wire.respond import Response
from rootward.wire.rrset import RRset

_REASONS = {
    Security.BOGUS: extended_error(6, "The zone's SIG and NXT records for this do not verify."),
    Security.INDETERMINATE: extended_error(5, "This server cannot check the zone's SIG records for this. Set CD."),
}


def checked(query: Message, response: Response, zone: LegacyZone, now: int) -> Response:
    """Without CD, it has only Authenticated and Insecure data. With CD it may have Pending data, but never Bad."""
    sifter = _Sifter(zone, response, now, client_checks=bool(query.flags & CD))
    sifted = structs.replace(
        response,
        answer=sifter.sift(response.answer),
        authority=sifter.sift(response.authority),
        glue=sifter.sift(response.glue),
        additional=sifter.sift(response.additional, is_optional=True),
        depends_on_time=True,
    )
    if Security.BOGUS in sifter.failures:
        return _failure(Security.BOGUS)
    sifter.check_denial(query.questions[0], response)  # A denial that falls short has no Bad record in it.
    if sifter.failures and not query.flags & CD:
        return _failure(Security.BOGUS if Security.BOGUS in sifter.failures else Security.INDETERMINATE)
    if sifter.vouches and not sifter.failures:
        sifted.flags |= AD
    return sifted


def _failure(state: Security) -> Response:
    return Response(Rcode.SERVFAIL, options=(_REASONS[state],), depends_on_time=True)


def checked_certificate(keys: RRset, find: Finder, now: int) -> Response:
    """§6.3: a superzone's KEY from a key file. It is checked if a zone that is served here has signed it."""
    zones = [zone for zone in map(find, dict.fromkeys(map(signer_of, keys.signatures))) if isinstance(zone, LegacyZone)]
    checkers = [zone.signers.own.certifying(keys.owner) for zone in zones if zone.signers.own.can_authenticate]
    right = [Rrsig.from_wire(data) for checker in checkers for data in checker.right_sigs(keys, now)]
    if right:
        lasts = max(min(sig.original_ttl, times.unwrap(sig.expiration, now) - now) for sig in right)
        return Response(flags=AD, answer=[keys.with_ttl(min(keys.ttl, lasts))], depends_on_time=True)
    if checkers:
        return _failure(Security.BOGUS)
    return Response(answer=[keys], depends_on_time=True)


class _Sifter:
    """Goes through one response."""

    def __init__(self, zone: LegacyZone, response: Response, now: int, *, client_checks: bool) -> None:
        self._zone = zone
        self._now = now
        self._client_checks = client_checks
        self._dnames = [rrset.owner for rrset in response.answer if rrset.rtype == rtypes.DNAME]
        self.vouches = bool(response.flags & AA)
        self.failures: set[Security] = set()

    def sift(self, rrsets: list[RRset], *, is_optional: bool = False) -> list[RRset]:
        kept = []
        for rrset in rrsets:
            judged = self._zone.signers.judge(rrset, self._now)
            if judged.lasts is not None:  # §4.4
                kept.append(rrset.with_ttl(min(rrset.ttl, judged.lasts)))
            elif not self._is_signed_by_zone(rrset):
                self.vouches = False
                kept.append(rrset)
            elif judged.state is Security.INSECURE:
                kept.append(self._as_insecure(rrset))
            elif not is_optional or (self._client_checks and judged.state is Security.INDETERMINATE):
                self.failures.add(judged.state)
                kept.append(rrset)
        return kept

    def _as_insecure(self, rrset: RRset) -> RRset:
        """§6.1: under AD, Insecure data is known by the absence of SIGs. A client that checks may need them."""
        if self._client_checks and rrset.signatures:
            self.vouches = False
            return rrset
        return rrset.signed_by(())

    def _is_signed_by_zone(self, rrset: RRset) -> bool:
        """All should be but SIGs, what a DNAME implies, delegations, glue, and an apex KEY left to the parent."""
        if rrset.rtype == rtypes.KEY and len(rrset.owner) == len(self._zone.apex):
            return bool(only_by(self._zone.apex.lower(), rrset).signatures)
        if rrset.rtype == rtypes.CNAME:
            return not any(names.is_below(rrset.owner, owner) for owner in self._dnames)
        return rrset.rtype != rtypes.SIG and not self._zone.is_subzones(rrset)

    def check_denial(self, question: Question, response: Response) -> None:
        """§5: a denial is only as good as its NXT, which may be missing or may show that a record has been removed."""
        signers = self._zone.signers
        if signers.is_insecure or not any(rrset.rtype == rtypes.SOA for rrset in response.authority):
            return
        nxts = [rrset.with_owner(rrset.owner.lower()) for rrset in response.authority if rrset.rtype == rtypes.NXT]
        name = (response.answer[-1].rdatas[0] if response.answer else question.name).lower()
        kind = Kind.NO_NAME if response.rcode == Rcode.NXDOMAIN else Kind.NO_DATA
        reply = Reply(name, question.rtype, kind, (), (), signers.own.zone)
        try:
            denial.prove(signers.own.zone, nxts, reply, self._zone.dialect)
        except BogusError:
            if not signers.own.is_experimental:
                self.failures.add(Security.BOGUS)
