"""Send a zone to a client that may transfer it."""

import logging
from collections import Counter

from rootward import limits
from rootward.authoritative import transfer_out
from rootward.authoritative.search import apex_node
from rootward.legacy.dialects import has_legacy_signing
from rootward.legacy.serving import in_transfer_order
from rootward.server.query.request import ClientRequest, Outcome, Transfer
from rootward.store.store import Store
from rootward.store.version import Version
from rootward.wire import names, rtypes
from rootward.wire.message import AA, Rcode, extended_error
from rootward.wire.respond import Response

_log = logging.getLogger(__name__)
_EDE_OTHER = 0


class TransferSender:
    """A worker's outgoing transfers. Each that completes is added to `counts`, under "AXFR" or "IXFR"."""

    def __init__(self, store: Store, counts: Counter[str]) -> None:
        self._store = store
        self._counts = counts
        self._running = 0

    def answer(self, request: ClientRequest, version: Version) -> Outcome:
        """The transfer, or the single response that takes its place."""
        if request.query.questions[0].rtype == rtypes.AXFR:
            serial = None
            is_valid = request.tcp
        else:
            serial = transfer_out.clients_serial(request.query)
            is_valid = serial is not None
        if not is_valid:
            return Response(Rcode.FORMERR)
        if version.metadata.serial is None or version.metadata.is_expired:
            return Response(Rcode.SERVFAIL)
        if not request.tcp:  # RFC 1995 §2: the SOA alone sends a client that is behind to TCP.
            return Response(flags=AA, answer=[version.soa.signed_by(())])
        return self._stream(request, version.apex, serial)

    def _stream(self, request: ClientRequest, apex: bytes, serial: int | None) -> Transfer:
        """The transfer's messages. It has its own view of the store, so it sends one version however long it takes."""
        with self._store.view() as view:
            version = view.zone(apex)
            if version is None or version.metadata.serial is None or self._running >= limits.TRANSFERS_OUT.value:
                cause = extended_error(_EDE_OTHER, str(limits.TRANSFERS_OUT))
                yield request.reply(Response(Rcode.SERVFAIL, options=(cause,)))
                return
            kind, rrsets = transfer_out.contents(version, serial)
            if kind == "AXFR":
                at_apex = apex_node(version)
                if has_legacy_signing(at_apex):
                    rrsets = in_transfer_order(at_apex, rrsets)
            seal = request.seal
            reserve = seal.size if seal else 0
            self._running += 1
            try:
                for wire in transfer_out.messages(request.query, rrsets, reserve, request.options):
                    yield seal.sign(wire) if seal else wire
            finally:
                self._running -= 1
            if kind:
                self._counts[kind] += 1
                zone = names.to_text(apex)
                _log.info("%s: sent serial %d by %s to %s", zone, version.metadata.serial, kind, request.sender)
