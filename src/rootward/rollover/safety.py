"""Whether a chain of trust holds for every mix of what caches may have (RFC 6781 §4.1, RFC 7583 §2)."""

from collections.abc import Iterator
from itertools import product
from typing import Literal, NamedTuple

from rootward.rollover.state import Cached, Keys, Layout, State


class Conflict(NamedTuple):
    """A version that may be cached, and with which a new layout would not validate."""

    kind: Literal["ds", "key set", "signatures"]
    cached: Cached


def _algorithms(keys: Keys) -> set[int]:
    return {key.algorithm for key in keys}


def _signs_key_set(ds: Keys, key_set: Cached) -> bool:
    """Whether, for each algorithm of the DS RRset, a key that has a DS signs this version of the DNSKEY RRset."""
    return _algorithms(ds) <= _algorithms(ds & key_set.signers)


def validates(ds: Keys, key_set: Cached, signatures: Cached) -> bool:
    """Whether one version each of the DS RRset, the DNSKEY RRset and the zone's signatures validate together.

    The strictest validators count, which want a whole chain for each algorithm of the DS RRset (RFC 4035 §2.2).
    """
    return _signs_key_set(ds, key_set) and _algorithms(ds) <= _algorithms(key_set.keys & signatures.keys)


def _versions_of(layout: Layout) -> tuple[Cached, Cached]:
    """The DNSKEY RRset and the zone's signatures that a layout gives."""
    return Cached(layout.published, layout.key_signers), Cached(layout.zone_signers)


def conflicts(state: State, layout: Layout) -> Iterator[Conflict]:
    """The cached versions that validate with the present layout, but would not with the new one.

    A mix that is broken already, as by a DS that came too early, is not held against the new layout.
    """
    old_set, old_signatures = _versions_of(state.layout)
    key_set, signatures = _versions_of(layout)
    for ds in state.ds_sets:
        if validates(ds.keys, old_set, old_signatures) and not validates(ds.keys, key_set, signatures):
            yield Conflict("ds", ds)
            continue
        for cached in state.signatures:
            if validates(ds.keys, old_set, cached) and not validates(ds.keys, key_set, cached):
                yield Conflict("signatures", cached)
        for cached in state.key_sets:
            if validates(ds.keys, cached, old_signatures) and not validates(ds.keys, cached, signatures):
                yield Conflict("key set", cached)


def may_have_ds(ds: Keys, state: State, layout: Layout) -> bool:
    """Whether a DS RRset for these keys would validate with the new layout, and with all that caches may hold."""
    key_set, signatures = _versions_of(layout)
    mixes = product((*state.key_sets, key_set), (*state.signatures, signatures))
    return all(validates(ds, *mix) for mix in mixes)
