"""The DNSKEY, CDS and CDNSKEY RRsets that a step calls for (RFC 7344 §4, RFC 8078 §4, RFC 8901 §6)."""

from rootward.keys import ds
from rootward.rollover.planner import Step
from rootward.rollover.policy import Policy
from rootward.rollover.state import Keys, State
from rootward.wire import rtypes
from rootward.wire.records import Dnskey, Ds
from rootward.wire.rrset import RRset, distinct
from rootward.zone.zone import Zone
from rootward.zonecheck.apex import DELETE_CDNSKEY, DELETE_CDS

_REQUESTS = rtypes.CDS, rtypes.CDNSKEY


def for_step(source: Zone, step: Step, ours: Keys, ttl: int, policy: Policy) -> list[RRset]:
    """The DNSKEY RRset is first. Where no others follow, the source's own CDS and CDNSKEY stay as they are."""
    apex, published = source.apex, step.layout.published
    dnskeys = RRset(apex, rtypes.DNSKEY, ttl, distinct(rtypes.DNSKEY, (key.to_wire() for key in published)))
    given_cds = [Ds.from_wire(data) for data in source.apex_rdatas(rtypes.CDS)]
    given_keys = [Dnskey.from_wire(data) for data in source.apex_rdatas(rtypes.CDNSKEY)]
    if step.asked is None or not policy.publishes_cds or DELETE_CDS in given_cds or DELETE_CDNSKEY in given_keys:
        return [dnskeys]
    cds, keys = [DELETE_CDS], [DELETE_CDNSKEY]
    if step.asked:
        other_cds = [record for record in given_cds if not any(ds.ds_matches(record, apex, key) for key in ours)]
        other_keys, own = [key for key in given_keys if key not in ours], list(step.asked & step.layout.key_signers)
        # Ours alone would make the parent drop the other provider's DS.
        is_shared = bool(other_cds or other_keys or carried(source, ours))
        cds = other_cds + [ds.make_ds(apex, key) for key in own] if other_cds or not is_shared else []
        keys = other_keys + own if other_keys or not is_shared else []
    requests = {rtypes.CDS: [record.to_wire() for record in cds], rtypes.CDNSKEY: [key.to_wire() for key in keys]}
    return [dnskeys, *(RRset(apex, rtype, ttl, distinct(rtype, rdatas)) for rtype, rdatas in requests.items())]


def is_signed(source: Zone) -> bool:
    return bool(source.apex_node()[rtypes.SOA].signatures)


def without_own_requests(source: Zone, state: State, ours: Keys) -> Zone:
    """The apex of a zone that is signed in place has what the last run asked for, which is not the operator's word."""
    if state.asked is None or not is_signed(source):
        return source
    own = {key.to_wire() for key in ours} | {ds.make_ds(source.apex, key).to_wire() for key in ours}
    own |= set() if state.asked else {DELETE_CDS.to_wire(), DELETE_CDNSKEY.to_wire()}
    node = dict(source.apex_node())
    for rtype in node.keys() & _REQUESTS:
        node[rtype] = RRset(source.apex, rtype, node[rtype].ttl, tuple(d for d in node[rtype].rdatas if d not in own))
    return Zone.of_apex({rtype: rrset for rtype, rrset in node.items() if rrset.rdatas})


def requests_of(source: Zone, ttl: int) -> list[RRset]:
    return [RRset(source.apex, rtype, ttl, tuple(source.apex_rdatas(rtype))) for rtype in _REQUESTS]


def carried(source: Zone, ours: Keys) -> Keys:
    return frozenset(map(Dnskey.from_wire, source.apex_rdatas(rtypes.DNSKEY))) - ours
