"""The hot path for names that do not exist, which no cache of responses can help with.

All of such a response but one NSEC or NSEC3 record follows from the closest encloser, so that much is kept ready.
Whatever is unusual is left to `Answerer`, and a property test holds the two together.
"""

from rootward.authoritative.proofs import CannotProve, Proofs, proofs_for
from rootward.authoritative.search import Kind, apex_node, search
from rootward.wire import names, prebuilt, rtypes
from rootward.wire.prebuilt import PlainQuery
from rootward.wire.rrset import RRset, negative_ttl
from rootward.zone.zone import ZoneView

_MOST_KEPT = 1000
_Ready = tuple[list[RRset], list[bytes]]


class FastNxdomain:
    """For one version of a zone."""

    def __init__(self, zone: ZoneView) -> None:
        self._zone, self._apex = zone, apex_node(zone)
        self._proofs = Proofs(), proofs_for(zone, self._apex)
        self._ready: dict[tuple[bytes, int, bool], _Ready | None] = {}

    def deny(self, query: PlainQuery) -> bytes | None:
        """The response to the general query, if that is a plain NXDOMAIN."""
        name, encloser, nodes = query.name, self._zone.apex, self._zone.nodes
        for step in (name,) if len(name) - name[0] - 1 == len(encloser) else names.descent(encloser, name):
            if not nodes.exists(names.sort_key(step)):
                break
            encloser = step
        else:
            return None
        kind = encloser, len(name), query.dnssec_ok
        try:
            if (ready := self._ready[kind] if kind in self._ready else self._prepare(kind, query)) is None:
                return None
            covering = [r for r in self._proofs[query.dnssec_ok].wildcard_answer(name, encloser) if r not in ready[0]]
        except CannotProve:
            return None
        return prebuilt.no_such_name(query, ready[1] + prebuilt.records(covering, query, self._zone.apex))

    def _prepare(self, kind: tuple[bytes, int, bool], query: PlainQuery) -> _Ready | None:
        ready, soa = None, self._apex.get(rtypes.SOA)
        is_missing = soa and search(self._zone, self._apex, query.name, rtypes.A).kind is Kind.MISSING
        if soa and is_missing and (proof := self._proofs[query.dnssec_ok].for_any_name_below(kind[0])) is not None:
            rrsets = [soa.with_ttl(negative_ttl(soa)), *dict.fromkeys(proof)]
            ready = rrsets, prebuilt.records(rrsets, query, self._zone.apex)
        if len(self._ready) >= _MOST_KEPT:
            self._ready.clear()
        self._ready[kind] = ready
        return ready
