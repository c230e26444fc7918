"""Bring the key state into line with the version that was really served last.

The two differ when another signer made that version, when the state comes from a backup, and when `sign` took steps
whose output nobody served.
"""

from enum import Enum, auto

from rootward.keymgr.manager import KeyManager
from rootward.rollover import version_check
from rootward.rollover.state import NONE, Cached, Layout, State, entry_points, in_order
from rootward.wire import rtypes, times
from rootward.wire.records import Rrsig
from rootward.zone.nodes import rrsets_of
from rootward.zone.zone import Zone


class Signer(Enum):
    """Who makes the next version."""

    SIGN = auto()
    PRIMARY = auto()
    SECONDARY = auto()


def reconcile(custodian: KeyManager, source: Zone, previous: Zone | None, ttl: int, publisher: Signer) -> State:
    """The key state, with the last version taken to be in the caches too.

    `ttl` is the longest TTL that `previous` has had, or 0 to read it from there. Keys that this version needs come
    back from the archive.
    """
    state = custodian.state
    shown = _last_signed_version(state, source, previous)
    layout = version_check.layout_of(shown) if shown else Layout()
    if shown is None or not layout.published:
        is_served_unsigned = previous is not None and publisher is not Signer.SIGN
        return _after_unsigned(state, previous, ttl) if previous and is_served_unsigned else state
    if layout == state.layout:
        ttl = max(ttl, state.signatures[-1].ttl)
    elif _may_be_served(layout, state) or _is_out_of_use(custodian, shown, layout, publisher):
        return state
    ttl = ttl or max(rrset.ttl for rrset in rrsets_of(shown.nodes.packed) if rrset.signatures)
    dnskey_ttl = shown.apex_node()[rtypes.DNSKEY].ttl
    if not state.key_sets:
        return state.adopting(layout, dnskey_ttl, ttl)
    served = _with_version(state, layout, dnskey_ttl, ttl)
    if layout == state.layout:
        return served
    if is_ahead_of_history(custodian, shown):
        served = served.with_unknown_past(dnskey_ttl, ttl)
        # What an old backup knew of the parent is as old as the rest of it.
        is_stale = any(version_check.check_ds(shown.apex, shown.origin, layout, state))
        return served.but(seen=None) if is_stale else served
    # Either may be the one that is served, so the next step starts from a version that fits both.
    custodian.recall(layout.key_signers | layout.zone_signers)
    longest_ttl = max(ttl, state.signatures[-1].ttl)
    return served.about_to_publish(_union(layout, state.layout), served.asked, dnskey_ttl, longest_ttl)


def is_ahead_of_history(custodian: KeyManager, version: Zone) -> bool:
    serial = custodian.record.serial
    return serial is None or times.serial_lt(serial, version.serial)


def _last_signed_version(state: State, source: Zone, previous: Zone | None) -> Zone | None:
    """With no history at all, an input that is signed is taken for it."""
    if previous and previous.apex_rdatas(rtypes.DNSKEY):
        return previous
    return None if state.key_sets else source


def _after_unsigned(state: State, previous: Zone, ttl: int) -> State:
    """No DS may be submitted while caches hold the unsigned version."""
    if not state.layout.published:
        return state
    unsigned = Cached(NONE, ttl=ttl or max(rrset.ttl for rrset in rrsets_of(previous.nodes.packed)))
    return state.but(
        key_sets=(unsigned, *state.key_sets),
        signatures=(unsigned, *state.signatures),
        asked=state.asked if state.is_off else None,
    )


def _with_version(state: State, layout: Layout, dnskey_ttl: int, ttl: int) -> State:
    """The parent may have the DS of any entry key that the state has never heard of."""
    asked = None if state.asked and not state.asked <= layout.key_signers else state.asked
    strangers = [Cached(frozenset({key})) for key in in_order(entry_points(layout) - state.in_caches)]
    return state.but(ds_sets=(*strangers, *state.ds_sets)).about_to_publish(layout, asked, dnskey_ttl, ttl)


def _union(one: Layout, other: Layout) -> Layout:
    return Layout(
        one.published | other.published,
        one.key_signers | other.key_signers,
        one.zone_signers | other.zone_signers,
    )


def _may_be_served(layout: Layout, state: State) -> bool:
    """Whether the state still has it as a version that may be in service, as after a kill in the middle of a run."""
    has_keys = any(one.until is None and one.keys == layout.published for one in state.key_sets)
    has_signatures = any(one.until is None and one.keys == layout.zone_signers for one in state.signatures)
    return has_keys and has_signatures


def _is_out_of_use(custodian: KeyManager, version: Zone, layout: Layout, publisher: Signer) -> bool:
    """Whether a version whose keys have retired can be passed over: it has expired, or a server has replaced it."""
    state = custodian.state
    held = {key.dnskey for key in custodian.keys}
    if not layout.published & state.retiring - state.in_caches - held:
        return False
    served = custodian.record.served
    is_replaced = publisher is Signer.SIGN and served is not None and layout not in served.layouts
    rrsigs = map(Rrsig.from_wire, version.apex_node()[rtypes.SOA].signatures)
    return is_replaced or all(times.unwrap(rrsig.expiration, custodian.now) < custodian.now for rrsig in rrsigs)
