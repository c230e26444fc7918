"""The hot path for NXDOMAIN, where the packet cache cannot help because each query has a new name.

All of such a response but one NSEC or NSEC3 record follows from the closest encloser, so that much is cached in wire
form. Whatever is unusual is left to `Answerer`, and a property test holds the two to the same results.
"""

from typing import NamedTuple

from rootward.authoritative.proofs import CannotProve, Proofs, proofs_for
from rootward.authoritative.search import Kind, apex_node, search
from rootward.wire import names, prebuilt, rtypes
from rootward.wire.prebuilt import PlainQuery
from rootward.wire.rrset import RRset, negative_ttl
from rootward.zone.zone import ZoneView

_MAX_TEMPLATES = 1000

_TemplateKey = tuple[bytes, int, bool]
"""The closest encloser, the length of the query's name (which compression pointers depend on), and the DO bit."""


class _Template(NamedTuple):
    """The part of the authority section that is the same for all missing names below one closest encloser."""

    rrsets: list[RRset]
    wire_records: list[bytes]


class FastNxdomain:
    """Builds NXDOMAIN responses from one version of a zone."""

    def __init__(self, zone: ZoneView) -> None:
        self._zone = zone
        self._apex = apex_node(zone)
        self._proofs_by_do_bit = (Proofs(), proofs_for(zone, self._apex))
        self._templates: dict[_TemplateKey, _Template | None] = {}

    def deny(self, query: PlainQuery) -> bytes | None:
        """The response to `query.cache_key`, if that is a plain NXDOMAIN. None leaves the query to `Answerer`."""
        name = query.name
        nodes = self._zone.nodes
        encloser = self._zone.apex
        # Most missing names are directly below the apex, and need no list of ancestors.
        is_child_of_apex = len(name) - name[0] - 1 == len(encloser)
        path = (name,) if is_child_of_apex else names.descent(encloser, name)
        for step in path:
            if not nodes.exists(names.sort_key(step)):
                break
            encloser = step
        else:
            return None  # The name exists.

        key = (encloser, len(name), query.dnssec_ok)
        try:
            if key not in self._templates:
                self._add_template(key, encloser, query)
            template = self._templates[key]
            if template is None:
                return None
            name_proof = self._proofs_by_do_bit[query.dnssec_ok].wildcard_answer(name, encloser)
        except CannotProve:
            return None
        covering = [rrset for rrset in name_proof if rrset not in template.rrsets]
        authority = template.wire_records + prebuilt.records(covering, query, self._zone.apex)
        return prebuilt.nxdomain_response(query, authority)

    def _add_template(self, key: _TemplateKey, encloser: bytes, query: PlainQuery) -> None:
        template = self._build_template(encloser, query)
        if len(self._templates) >= _MAX_TEMPLATES:
            self._templates.clear()
        self._templates[key] = template

    def _build_template(self, encloser: bytes, query: PlainQuery) -> _Template | None:
        """None if names below the encloser get no plain NXDOMAIN, as under a wildcard, a zone cut or a DNAME."""
        soa = self._apex.get(rtypes.SOA)
        if not soa:
            return None
        if search(self._zone, self._apex, query.name, rtypes.A).kind is not Kind.MISSING:
            return None
        proof = self._proofs_by_do_bit[query.dnssec_ok].for_any_name_below(encloser)
        if proof is None:
            return None
        rrsets = [soa.with_ttl(negative_ttl(soa)), *dict.fromkeys(proof)]
        return _Template(rrsets, prebuilt.records(rrsets, query, self._zone.apex))
