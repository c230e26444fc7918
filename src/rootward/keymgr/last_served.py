"""Bring the key state into line with the version that was really served last.

The two differ when another signer made that version, when the state comes from a backup, and when `sign` took steps
whose output nobody served.
"""

from enum import Enum, auto

from rootward.keymgr.manager import KeyManager
from rootward.rollover import version_check
from rootward.rollover.state import NONE, Cached, Keys, Layout, State, entry_points, in_order
from rootward.wire import rtypes, times
from rootward.wire.records import Rrsig
from rootward.zone.nodes import rrsets_of
from rootward.zone.zone import Zone


class Signer(Enum):
    """Who makes the next version."""

    SIGN = auto()
    """`rootward sign`, whose output may or may not be served."""
    PRIMARY = auto()
    """A server that signs its own zone file inline."""
    SECONDARY = auto()
    """A server that signs inline what it gets by transfer."""


def reconcile(manager: KeyManager, source: Zone, previous: Zone | None, ttl: int, signer: Signer) -> State:
    """The key state, with the last version taken to be in the caches too.

    `ttl` is the longest TTL that `previous` has had, or 0 to read it from there. Keys that this version needs come
    back from the archive.
    """
    state = manager.state
    last = _last_signed_version(state, source, previous)
    layout = version_check.layout_of(last) if last else Layout()
    if last is None or not layout.published:
        if previous and signer is not Signer.SIGN:  # A server has served the zone unsigned.
            return _after_unsigned(state, previous, ttl)
        return state

    if layout == state.layout:
        ttl = max(ttl, state.signatures[-1].ttl)
    elif _may_be_served(layout, state) or _is_out_of_use(manager, last, layout, signer):
        return state
    ttl = ttl or max(rrset.ttl for rrset in rrsets_of(last.nodes.packed) if rrset.signatures)
    dnskey_ttl = last.apex_node()[rtypes.DNSKEY].ttl
    if not state.key_sets:
        return state.adopting(layout, dnskey_ttl, ttl)

    reconciled = _with_version(state, layout, dnskey_ttl, ttl)
    if layout == state.layout:
        return reconciled
    if is_ahead_of_history(manager, last):
        reconciled = reconciled.with_unknown_past(dnskey_ttl, ttl)
        # What an old backup knew of the parent is as old as the rest of the backup.
        if any(version_check.check_ds(last.apex, last.origin, layout, state)):
            return reconciled.but(seen=None)
        return reconciled

    # Either version may be the one that is served, so the next step starts from a version that fits both.
    manager.recall(layout.key_signers | layout.zone_signers)
    longest_ttl = max(ttl, state.signatures[-1].ttl)
    return reconciled.about_to_publish(_union(layout, state.layout), reconciled.asked, dnskey_ttl, longest_ttl)


def is_ahead_of_history(manager: KeyManager, version: Zone) -> bool:
    """Whether the version's serial is above any that the history knows."""
    serial = manager.history.serial
    return serial is None or times.serial_lt(serial, version.serial)


def _last_signed_version(state: State, source: Zone, previous: Zone | None) -> Zone | None:
    """The previous output, if that is signed. With no history at all, the input is taken for the last version."""
    if previous and previous.apex_rdatas(rtypes.DNSKEY):
        return previous
    if state.key_sets:
        return None
    return source


def _after_unsigned(state: State, previous: Zone, ttl: int) -> State:
    """The state with an unsigned version in the caches. No DS may be submitted until that has expired."""
    if not state.layout.published:
        return state
    unsigned = Cached(NONE, ttl=ttl or max(rrset.ttl for rrset in rrsets_of(previous.nodes.packed)))
    return state.but(
        key_sets=(unsigned, *state.key_sets),
        signatures=(unsigned, *state.signatures),
        asked=state.asked if state.is_off else None,
    )


def _with_version(state: State, layout: Layout, dnskey_ttl: int, ttl: int) -> State:
    """The state with a version of this layout in the caches.

    The parent may have the DS of any KSK that the state has never heard of.
    """
    asked: Keys | None = state.asked
    if asked and not asked <= layout.key_signers:
        asked = None
    unknown_ksks = in_order(entry_points(layout) - state.in_caches)
    possible_ds_sets = [Cached(frozenset({key})) for key in unknown_ksks]
    return state.but(ds_sets=(*possible_ds_sets, *state.ds_sets)).about_to_publish(layout, asked, dnskey_ttl, ttl)


def _union(first: Layout, other: Layout) -> Layout:
    return Layout(
        first.published | other.published,
        first.key_signers | other.key_signers,
        first.zone_signers | other.zone_signers,
    )


def _may_be_served(layout: Layout, state: State) -> bool:
    """Whether the state has the layout as one that may be in service, as after a kill in the middle of a run."""
    has_keys = any(cached.until is None and cached.keys == layout.published for cached in state.key_sets)
    has_signatures = any(cached.until is None and cached.keys == layout.zone_signers for cached in state.signatures)
    return has_keys and has_signatures


def _is_out_of_use(manager: KeyManager, version: Zone, layout: Layout, signer: Signer) -> bool:
    """Whether a version whose keys have retired can be passed over: it has expired, or a server has replaced it."""
    state = manager.state
    in_directory = {key.dnskey for key in manager.keys}
    retired = state.retiring - state.in_caches - in_directory
    if not layout.published & retired:
        return False
    served = manager.history.served
    is_replaced = signer is Signer.SIGN and served is not None and layout not in served.layouts
    rrsigs = map(Rrsig.from_wire, version.apex_node()[rtypes.SOA].signatures)
    return is_replaced or all(times.unwrap(rrsig.expiration, manager.now) < manager.now for rrsig in rrsigs)
