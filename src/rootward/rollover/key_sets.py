"""Build the DNSKEY, CDS and CDNSKEY RRsets for a step of a rollover (RFC 7344 §4, RFC 8078 §4, RFC 8901 §6).

`source` is the zone that is to be signed, and `ours` are the keys that this signer manages or has managed.
"""

from collections.abc import Iterable

from rootward.keys import ds
from rootward.rollover.planner import Step
from rootward.rollover.policy import Policy
from rootward.rollover.state import Keys, State
from rootward.wire import rtypes
from rootward.wire.records import Dnskey, Ds
from rootward.wire.rrset import RRset, distinct
from rootward.zone.zone import Zone
from rootward.zonecheck.apex import DELETE_CDNSKEY, DELETE_CDS

_CDS_TYPES = rtypes.CDS, rtypes.CDNSKEY


def for_step(source: Zone, step: Step, ours: Keys, ttl: int, policy: Policy) -> list[RRset]:
    """The DNSKEY RRset, followed by CDS and CDNSKEY. If those two are absent, the source's own stay as they are."""
    apex = source.apex
    dnskeys = _rrset(apex, rtypes.DNSKEY, ttl, step.layout.published)
    source_cds = [Ds.from_wire(data) for data in source.apex_rdatas(rtypes.CDS)]
    source_cdnskeys = [Dnskey.from_wire(data) for data in source.apex_rdatas(rtypes.CDNSKEY)]
    source_asks_for_deletion = DELETE_CDS in source_cds or DELETE_CDNSKEY in source_cdnskeys
    if step.asked is None or not policy.publishes_cds or source_asks_for_deletion:
        return [dnskeys]

    if step.asked:
        cds = [record for record in source_cds if not any(ds.ds_matches(record, apex, key) for key in ours)]
        cdnskeys = [key for key in source_cdnskeys if key not in ours]
        # In a multi-signer zone, an RRset with only our keys would make the parent drop the other signer's DS.
        is_multi_signer = bool(cds or cdnskeys or carried(source, ours))
        submitted = step.asked & step.layout.key_signers
        if cds or not is_multi_signer:
            cds += [ds.make_ds(apex, key) for key in submitted]
        if cdnskeys or not is_multi_signer:
            cdnskeys += submitted
    else:
        cds = [DELETE_CDS]
        cdnskeys = [DELETE_CDNSKEY]
    return [dnskeys, _rrset(apex, rtypes.CDS, ttl, cds), _rrset(apex, rtypes.CDNSKEY, ttl, cdnskeys)]


def _rrset(apex: bytes, rtype: int, ttl: int, records: Iterable[Dnskey | Ds]) -> RRset:
    return RRset(apex, rtype, ttl, distinct(rtype, [record.to_wire() for record in records]))


def is_signed(source: Zone) -> bool:
    return bool(source.apex_node()[rtypes.SOA].signatures)


def without_our_cds(source: Zone, state: State, ours: Keys) -> Zone:
    """The source's apex without the CDS and CDNSKEY records that an earlier run added. An unsigned source is returned.

    A zone that is signed in place still has those records, and they must not be taken for the operator's own.
    """
    if state.asked is None or not is_signed(source):
        return source
    our_rdatas = {key.to_wire() for key in ours} | {ds.make_ds(source.apex, key).to_wire() for key in ours}
    if not state.asked:
        our_rdatas |= {DELETE_CDS.to_wire(), DELETE_CDNSKEY.to_wire()}
    node = dict(source.apex_node())
    for rtype in node.keys() & _CDS_TYPES:
        other_rdatas = tuple(data for data in node[rtype].rdatas if data not in our_rdatas)
        node[rtype] = RRset(source.apex, rtype, node[rtype].ttl, other_rdatas)
    return Zone.of_apex({rtype: rrset for rtype, rrset in node.items() if rrset.rdatas})


def cds_rrsets_of(source: Zone, ttl: int) -> list[RRset]:
    """The source's CDS and CDNSKEY RRsets, even if they are empty."""
    return [RRset(source.apex, rtype, ttl, tuple(source.apex_rdatas(rtype))) for rtype in _CDS_TYPES]


def carried(source: Zone, ours: Keys) -> Keys:
    """The other signers' keys that the source publishes, as in a multi-signer zone."""
    return frozenset(map(Dnskey.from_wire, source.apex_rdatas(rtypes.DNSKEY))) - ours
