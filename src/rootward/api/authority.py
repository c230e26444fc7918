"""An authoritative name server without the sockets."""

import os
import time
from collections.abc import Callable, Iterable
from pathlib import Path

from rootward.findings import content as faults
from rootward.findings.errors import ZoneError
from rootward.legacy import boot, serving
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
        self._zones: dict[bytes, ZoneView] = {}
        for zone in zones:
            if zone.apex.lower() in self._zones:
                raise ZoneError(faults.ZONE_TWICE(names.to_text(zone.apex)))
            self._zones[zone.apex.lower()] = serving.as_served(zone)
        self._answers = serving.AnyGeneration(boot.read_keyfiles(map(Path, keyfiles)), clock)

    def handle(self, query: bytes, *, tcp: bool = False) -> bytes:
        """The response to a message. It is empty if none should be sent."""
        request = respond.screen(query)
        if isinstance(request, bytes):
            return request
        return respond.render(request, self._answers.answer(request, self._zones.get, tcp=tcp), tcp=tcp)
