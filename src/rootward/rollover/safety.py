"""Whether a chain of trust holds for every mix of what caches may have (RFC 6781 §4.1, RFC 7583 §2)."""

from collections.abc import Iterator
from itertools import product
from typing import Literal, NamedTuple

from rootward.rollover.state import Cached, Keys, Layout, State


class Harm(NamedTuple):
    """A version that may be cached, and with which a new layout would not validate."""

    kind: Literal["ds", "key set", "signatures"]
    cached: Cached


def _algorithms(keys: Keys) -> set[int]:
    return {key.algorithm for key in keys}


def _enters(ds: Keys, key_set: Cached) -> bool:
    return _algorithms(ds) <= _algorithms(ds & key_set.signers)


def validates(ds: Keys, key_set: Cached, signatures: Cached) -> bool:
    """For the strictest validators, which want a whole chain for each algorithm of the DS RRset (RFC 4035 §2.2)."""
    return _enters(ds, key_set) and _algorithms(ds) <= _algorithms(key_set.keys & signatures.keys)


def _versions_of(layout: Layout) -> tuple[Cached, Cached]:
    return Cached(layout.published, layout.key_signers), Cached(layout.zone_signers)


def harms(state: State, layout: Layout) -> Iterator[Harm]:
    """A mix that is broken already, as by a DS that came too early, is not held against the new layout."""
    (old_set, old_signatures), (key_set, signatures) = _versions_of(state.layout), _versions_of(layout)
    for ds in state.ds_sets:
        if validates(ds.keys, old_set, old_signatures) and not validates(ds.keys, key_set, signatures):
            yield Harm("ds", ds)
            continue
        for cached in state.signatures:
            if validates(ds.keys, old_set, cached) and not validates(ds.keys, key_set, cached):
                yield Harm("signatures", cached)
        for cached in state.key_sets:
            if validates(ds.keys, cached, old_signatures) and not validates(ds.keys, cached, signatures):
                yield Harm("key set", cached)


def may_have_ds(ds: Keys, state: State, layout: Layout) -> bool:
    key_set, signatures = _versions_of(layout)
    return all(validates(ds, *mix) for mix in product((*state.key_sets, key_set), (*state.signatures, signatures)))
