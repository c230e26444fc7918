"""An authoritative name server without the sockets."""

import os
import time
from collections.abc import Callable, Iterable
from pathlib import Path

from rootward.api.served_zones import Responder, ServedZone
from rootward.findings import content as faults
from rootward.findings.errors import ZoneError
from rootward.legacy import boot
from rootward.legacy.serving import Certificates
from rootward.wire import names, respond
from rootward.zone.zone import ZoneView


class Authority:
    """Answers queries from the zones that it is given, as they are.

    Only RFC 2065's zones need the `clock`, and `keyfiles` with their superzones' keys.
    """

    def __init__(
        self,
        zones: Iterable[ZoneView],
        *,
        keyfiles: Iterable[str | os.PathLike[str]] = (),
        clock: Callable[[], float] = time.time,
    ) -> None:
        by_apex: dict[bytes, ZoneView] = {}
        for zone in zones:
            if zone.apex.lower() in by_apex:
                raise ZoneError(faults.ZONE_TWICE(names.to_text(zone.apex)))
            by_apex[zone.apex.lower()] = zone
        self._zones: dict[bytes, ServedZone] = {}
        for apex in sorted(by_apex, key=len):  # Each parent comes before its children.
            parent = self._closest_zone(apex)
            self._zones[apex] = ServedZone(by_apex[apex], parent)
        certificates = Certificates(boot.read_keyfiles(map(Path, keyfiles)))
        self._responder = Responder(certificates, self._zones.values(), clock)

    def handle(self, query: bytes, *, tcp: bool = False) -> bytes:
        """The response to a message. It is empty if none should be sent."""
        request = respond.screen(query)
        if isinstance(request, bytes):
            return request
        question = request.questions[0]
        zone = self._closest_zone(question.name.lower())
        if zone:
            zone = zone.zone_for(question)
        response = self._responder.answer(request, zone, tcp=tcp)
        return respond.render(request, response, tcp=tcp)

    def _closest_zone(self, name: bytes) -> ServedZone | None:
        for ancestor in names.ancestry(name):
            if ancestor in self._zones:
                return self._zones[ancestor]
        return None
