"""Resolve a tree through an injected transport, in simulated time."""

import asyncio
from dataclasses import dataclass
from functools import partial
from random import Random
from unittest import mock

import rootward
from support import simulated_time
from trees import keys
from trees.behaviour import CLOSED
from trees.client import Result, ask_all
from trees.model import Tree, describe
from trees.network import Network
from trees.outcome import look_up

_PAUSES = (30, 60)
"""Long enough for a failure to leave the cache, and too short for any record to."""


@dataclass(frozen=True)
class Trial:
    tree: Tree
    results: list[Result]
    log: list[str]

    @property
    def failures(self):
        return [result for result in self.results if result.fault]

    def report(self):
        lines = [f"Seed {self.tree.seed}, {result.fault}: {result.question}\n{result}" for result in self.failures]
        for number, round_ in enumerate(self.tree.rounds, 1):
            lines += [f"Round {number}:", describe(round_)]
        return "\n".join([*lines, "Queries:", *self.log])


def simulate(tree):
    return run_repeatably(_resolve(tree), tree.seed)


def run_repeatably(coroutine, seed):
    """The resolver chooses among servers at random, so the seed must fix those choices too."""
    with mock.patch("secrets.randbits", Random(seed).getrandbits):
        return simulated_time.run(coroutine)


def resolver_for(tree, transport, **options):
    loop = asyncio.get_running_loop()
    return rootward.Resolver(
        anchors=[keys.anchor()],
        root_servers=[server.address for server in tree.root.servers],
        transport=transport,
        clock=lambda: tree.root.signed_at + loop.time(),
        **options,
    )


async def _resolve(tree):
    network = Network(tree)
    resolver = resolver_for(tree, partial(_transport, network))
    results = await ask_all(network, partial(look_up, resolver), _PAUSES)
    return Trial(tree, results, network.log)


async def _transport(network, query, address, port, *, tcp):
    delay, wire = network.exchange(address, query, tcp)
    if wire is None:
        await asyncio.Event().wait()
    await asyncio.sleep(delay)
    if wire == CLOSED:
        raise ConnectionResetError(0, "the connection was closed early")
    return wire
