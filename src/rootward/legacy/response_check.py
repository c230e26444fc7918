"""Check the SIGs of an authoritative response before it is sent, as RFC 2065 has a server do.

The four states of data (§6) decide which records are sent, and whether AD is set (§6.1).
"""

from collections.abc import Callable

from msgspec import structs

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
from rootward.zone.zone import ZoneView

Finder = Callable[[bytes], ZoneView | None]
"""Returns the zone with that apex, which is in lower case: the `get` of a dictionary of zones."""

_EDE_DNSSEC_INDETERMINATE = 5
_EDE_DNSSEC_BOGUS = 6
_REASONS = {
    Security.BOGUS: extended_error(_EDE_DNSSEC_BOGUS, "The zone's SIG and NXT records for this do not verify."),
    Security.INDETERMINATE: extended_error(
        _EDE_DNSSEC_INDETERMINATE, "This server cannot check the zone's SIG records for this. Set CD."
    ),
}


def checked(query: Message, response: Response, zone: LegacyZone, now: int) -> Response:
    """The response as it may be sent, or SERVFAIL.

    Without CD, it has only Authenticated and Insecure data. With CD it may have Pending data, but never Bad data.
    """
    checker = _ResponseChecker(zone, response, now, checking_disabled=bool(query.flags & CD))
    filtered = structs.replace(
        response,
        answer=checker.filter(response.answer),
        authority=checker.filter(response.authority),
        glue=checker.filter(response.glue),
        additional=checker.filter(response.additional, is_optional=True),
        depends_on_time=True,
    )
    if Security.BOGUS in checker.failures:
        return _failure(Security.BOGUS)
    checker.check_denial(query.questions[0], response)  # A denial that falls short has no Bad record in it.
    if checker.failures and not query.flags & CD:
        if Security.BOGUS in checker.failures:
            return _failure(Security.BOGUS)
        return _failure(Security.INDETERMINATE)
    if checker.may_set_ad and not checker.failures:
        filtered.flags |= AD
    return filtered


def _failure(state: Security) -> Response:
    return Response(Rcode.SERVFAIL, options=(_REASONS[state],), depends_on_time=True)


def checked_certificate(keys: RRset, find: Finder, now: int) -> Response:
    """The response that gives a superzone's KEY from a key file (§6.3).

    The KEY is checked if a zone that is served here has signed it.
    """
    checkers = []
    for signer in dict.fromkeys(map(signer_of, keys.signatures)):
        zone = find(signer)
        if isinstance(zone, LegacyZone) and zone.signers.own.can_authenticate:
            checkers.append(zone.signers.own.certifying(keys.owner))
    valid = [Rrsig.from_wire(data) for checker in checkers for data in checker.valid_sigs(keys, now)]
    if valid:
        lifetime = max(min(sig.original_ttl, times.unwrap(sig.expiration, now) - now) for sig in valid)
        return Response(flags=AD, answer=[keys.with_ttl(min(keys.ttl, lifetime))], depends_on_time=True)
    if checkers:
        return _failure(Security.BOGUS)
    return Response(answer=[keys], depends_on_time=True)


class _ResponseChecker:
    """Judges the RRsets of one response, and notes the failures and whether the response may have AD."""

    def __init__(self, zone: LegacyZone, response: Response, now: int, *, checking_disabled: bool) -> None:
        self._zone = zone
        self._now = now
        self._checking_disabled = checking_disabled
        self._dnames = [rrset.owner for rrset in response.answer if rrset.rtype == rtypes.DNAME]
        self.may_set_ad = bool(response.flags & AA)
        self.failures: set[Security] = set()

    def filter(self, rrsets: list[RRset], *, is_optional: bool = False) -> list[RRset]:
        """The RRsets of one section that may be sent. An optional RRset that fails is left out, and fails nothing."""
        kept = []
        for rrset in rrsets:
            judgement = self._zone.signers.judge(rrset, self._now)
            if judgement.lifetime is not None:  # It is Authenticated, and its TTL ends with its SIG (§4.4).
                kept.append(rrset.with_ttl(min(rrset.ttl, judgement.lifetime)))
            elif not self._should_be_signed(rrset):
                self.may_set_ad = False
                kept.append(rrset)
            elif judgement.state is Security.INSECURE:
                kept.append(self._as_insecure(rrset))
            elif not is_optional or (self._checking_disabled and judgement.state is Security.INDETERMINATE):
                self.failures.add(judgement.state)
                kept.append(rrset)
        return kept

    def _as_insecure(self, rrset: RRset) -> RRset:
        """An Insecure RRset as it is sent (§6.1).

        Under AD, Insecure data is known by the absence of SIGs. A client that sets CD may need them, and gets no AD.
        """
        if self._checking_disabled and rrset.signatures:
            self.may_set_ad = False
            return rrset
        return rrset.signed_by(())

    def _should_be_signed(self, rrset: RRset) -> bool:
        """Whether the zone should have signed the RRset.

        It signs everything but SIGs, the CNAME that a DNAME implies, delegations, glue, and an apex KEY that it leaves
        to the parent.
        """
        if rrset.rtype == rtypes.KEY and len(rrset.owner) == len(self._zone.apex):
            return bool(only_by(self._zone.apex.lower(), rrset).signatures)
        if rrset.rtype == rtypes.CNAME:
            return not any(names.is_below(rrset.owner, owner) for owner in self._dnames)
        return rrset.rtype != rtypes.SIG and not self._zone.belongs_to_subzone(rrset)

    def check_denial(self, question: Question, response: Response) -> None:
        """Check that a negative response's NXT proves it (§5). The NXT may be missing, or show a removed record."""
        signers = self._zone.signers
        if signers.is_insecure or not any(rrset.rtype == rtypes.SOA for rrset in response.authority):
            return
        nxts = [rrset.with_owner(rrset.owner.lower()) for rrset in response.authority if rrset.rtype == rtypes.NXT]
        name = question.name.lower()
        if response.answer:  # The denial is of the last CNAME's target.
            name = response.answer[-1].rdatas[0].lower()
        kind = Kind.NXDOMAIN if response.rcode == Rcode.NXDOMAIN else Kind.NODATA
        reply = Reply(name, question.rtype, kind, (), (), signers.own.zone)
        try:
            denial.prove(signers.own.zone, nxts, reply, self._zone.dialect)
        except BogusError:
            if not signers.own.is_experimental:
                self.failures.add(Security.BOGUS)
