"""Send each query to the code for its zone's generation of DNSSEC. `Authority` and the server's workers share this.

The generation is chosen once for each version of a zone, in `ServedZone`. A query to an unsigned or modern zone goes
from here straight to `authoritative/`, and runs none of `legacy/`.
"""

from collections.abc import Callable, Iterable

from rootward.authoritative import responder
from rootward.authoritative.search import apex_node
from rootward.legacy import serving as legacy_serving
from rootward.legacy.answers import LegacyZone
from rootward.legacy.dialects import SECURITY_TYPES
from rootward.legacy.serving import Certificates, Sources
from rootward.wire import rtypes
from rootward.wire.message import Message, Question
from rootward.wire.respond import Response
from rootward.zone.zone import ZoneView


class ServedZone:
    """One version of a zone, with what is decided once about how it is answered."""

    def __init__(self, zone: ZoneView, parent: "ServedZone | None") -> None:
        self.apex = zone.apex.lower()
        self.parent = parent
        """The nearest zone above that is served too."""
        self.legacy: LegacyZone | None = None
        """The zone, if it is signed with KEY, SIG and NXT."""
        apex = apex_node(zone)
        if rtypes.SIG in apex or rtypes.NXT in apex:
            self.legacy = legacy_serving.as_legacy_zone(zone, apex)
        self.view: ZoneView = self.legacy or zone
        """The records, in the form from which they are answered."""

    def zone_for(self, question: Question) -> "ServedZone":
        """The zone that answers a question whose closest enclosing zone this is: itself, or its parent for a DS."""
        if self.parent and responder.parent_answers(question, self.view, self.parent.view):
            return self.parent
        return self


class Responder:
    """Answers a query from the zone that the caller has found for it.

    `signer_zones` must include every served zone among `certificates.signers`. Only legacy zones need the `clock`.
    """

    def __init__(
        self, certificates: Certificates, signer_zones: Iterable[ServedZone], clock: Callable[[], float]
    ) -> None:
        self._certificates = certificates.by_owner
        self._signer_zones = {zone.apex: zone.legacy for zone in signer_zones if zone.legacy}
        self._clock = clock

    def answer(self, query: Message, zone: ServedZone | None, *, tcp: bool) -> Response:
        """The response to a query. `zone` is None if no zone that is served encloses the name."""
        if query.questions[0].rtype in SECURITY_TYPES:
            response = self._answer_with_parent_or_key_file(query, zone, tcp)
            if response:
                return response
        if zone is None:
            return responder.answer(query, None, tcp=tcp)
        if zone.legacy:
            return legacy_serving.answer(query, zone.legacy, int(self._clock()), tcp=tcp)
        return responder.answer(query, zone.view, tcp=tcp)

    def _answer_with_parent_or_key_file(self, query: Message, zone: ServedZone | None, tcp: bool) -> Response | None:
        """The response to a query for KEY, SIG or NXT, if a legacy parent or a key file has a part in it.

        Either can, whatever the generation of the name's own zone.
        """
        question = query.questions[0]
        name = question.name.lower()
        parent = None
        if zone and zone.parent and zone.apex == name:
            parent = zone.parent.legacy
        certificate = None
        if question.rtype == rtypes.KEY:
            certificate = self._certificates.get(name)
        if not parent and not certificate:
            return None
        sources = Sources(parent, zone.legacy if zone else None, certificate)
        return legacy_serving.answer_from_several(query, sources, self._signer_zones, int(self._clock()), tcp=tcp)
