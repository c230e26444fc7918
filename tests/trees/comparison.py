"""Have Rootward and Unbound resolve one tree over sockets, and sort out where they differ."""

import asyncio
import time
from collections import Counter
from functools import partial

import rootward
from trees import keys, sockets, unbound
from trees.client import FORGERY_ACCEPTED, ask_all
from trees.generator import generate
from trees.model import describe
from trees.network import Network
from trees.outcome import look_up

ONLY_UNBOUND = "resolved by Unbound, and not by Rootward"
FORGED = "forged, and accepted by Rootward"
ROOTWARD_DIFFERS = "Rootward's verdict or data is not the true one"
UNBOUND_DIFFERS = "Unbound's verdict or data is not the true one"
NEITHER = "could be resolved, and is resolved by neither"
FATAL = (ONLY_UNBOUND, FORGED)

_PAUSES = (6, 12)
_UNBOUND_PORT = 53
_ROOTWARD_PORT = 5300
"""Each resolver has a port of its own on the servers, so that each meets the same losses."""


async def compare(seed):
    """The tree's totals, and a report of its differences."""
    tree = generate(seed, int(time.time()))
    our_network = Network(tree)
    ours, theirs = await asyncio.gather(_by_rootward(our_network), _by_unbound(Network(tree)))
    totals = Counter()
    lines = []
    for our, their in zip(ours, theirs, strict=True):
        totals.update(_tally(our, their))
        if kind := difference(our, their):
            totals[kind] += 1
            lines.append(f"Seed {seed}, {our.question}: {kind}\n{our}\n  Unbound:   {their.outcome}")
    if any(totals[kind] for kind in FATAL):
        lines += [*map(describe, tree.rounds), "Rootward's queries:", *our_network.log]
    return totals, "\n".join(lines)


def difference(ours, theirs):
    """A name counts as resolved only if its data is the true data."""
    if ours.fault == FORGERY_ACCEPTED:
        return FORGED
    if _is_resolved(theirs) and not _is_resolved(ours):
        return ONLY_UNBOUND
    if ours.outcome.is_answer and ours.fault:
        return ROOTWARD_DIFFERS
    if ours.fault:
        return NEITHER
    if theirs.outcome.is_answer and theirs.fault:
        return UNBOUND_DIFFERS
    return None


def _is_resolved(result):
    expected = result.truth.outcome
    has_true_data = (result.outcome.rcode, result.outcome.records) == (expected.rcode, expected.records)
    return has_true_data and not result.truth.is_forged


def _tally(ours, theirs):
    totals = Counter(
        {"questions": 1, "forged": int(ours.truth.is_forged), "must resolve": int(ours.truth.must_resolve)}
    )
    for resolver, result in (("Rootward", ours), ("Unbound", theirs)):
        totals[f"resolved by {resolver}"] += _is_resolved(result)
        totals[f"resolved by {resolver} at the first attempt"] += _is_resolved(result) and len(result.attempts) == 1
    return totals


async def _by_rootward(network):
    roots = [server.address for server in network.tree.root.servers]
    resolver = rootward.Resolver(anchors=[keys.anchor()], root_servers=roots, upstream_port=_ROOTWARD_PORT)
    async with sockets.serving(network, _ROOTWARD_PORT):
        return await ask_all(network, partial(look_up, resolver), _PAUSES)


async def _by_unbound(network):
    async with sockets.serving(network, _UNBOUND_PORT), unbound.running(network.tree) as ask:
        return await ask_all(network, ask, _PAUSES)
