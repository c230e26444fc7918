"""Resolvers that share a cache back end, in which anyone may have written anything."""

import asyncio
import functools

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec import structs

from rootward.client import assembly
from rootward.dnssec import anchors
from rootward.resolver.cache.shared import SharedCache
from rootward.resolver.frontend import Frontend
from rootward.resolver.settings import Settings
from support.hierarchy import DENIALS, NOW, key_of, without
from support.internet import CHILD, ROOT, Internet, ask, gist, zone

SECRET = b"s" * 32
SIGNED = [f"{name}.signed.test." for name in ("www", "alias", "nope", "x.wild", "b.c")]


class MemoryBackend(dict):
    async def get(self, key):
        return super().get(key)

    def put(self, key, value, ttl):
        self[key] = value


class Recursor:
    def __init__(self, net, backend, secret=None, **routed):
        routes, clock = assembly.routes([ROOT], **routed), lambda: net.now
        self.shared = SharedCache(backend, routes, secret, clock)
        trusted = anchors.read_texts([key_of(".").ds()], NOW)
        self._frontend = Frontend(
            assembly.engine(Settings(routes, shared=self.shared), trusted, None, net.transport, clock)
        )

    async def handle(self, query, *, tcp):
        response = self._frontend.handle(query, tcp)
        return response if isinstance(response, bytes) else await response


def warmed(net, names, secret=None):
    backend = MemoryBackend()
    return backend, {name: gist(ask(Recursor(net, backend, secret), name)) for name in names}


@pytest.mark.parametrize("denial", ["nsec", "nsec3"])
def test_a_cold_recursor_needs_no_server_for_what_another_has_validated(denial):
    backend, truth = warmed(net := Internet(**DENIALS[denial]), SIGNED)
    net.log.clear()
    assert {name: gist(ask(Recursor(net, backend), name)) for name in SIGNED} == truth
    assert all(" AD" in found for found in truth.values()) and net.log == []


def test_time_in_the_shared_cache_comes_off_the_ttl():
    backend, _ = warmed(net := Internet(), ["short.signed.test."])
    net.now += 45
    assert ask(Recursor(net, backend), "short.signed.test.").answer[0].ttl == 15
    net.now += 15
    assert net.asked_during(lambda: ask(Recursor(net, backend), "short.signed.test."))


@pytest.mark.parametrize(
    ("writer", "reader", "outcome"),
    [(SECRET, SECRET, "hit"), (SECRET, None, "rejected"), (b"x", SECRET, "rejected"), (None, SECRET, "miss")],
)
def test_an_insecure_answer_is_taken_only_from_a_holder_of_the_secret(writer, reader, outcome):
    backend, _ = warmed(net := Internet(), ["www.plain.test."], writer)
    net.serve(CHILD, zone("plain.test.", "www A 203.0.113.99", keys=()))
    second = Recursor(net, backend, reader)
    assert gist(ask(second, "www.plain.test.")) == f"NOERROR 203.0.113.{1 if outcome == 'hit' else 99}"
    assert second.shared.outcomes == {outcome: 1}


def test_even_a_holder_of_the_secret_cannot_forge_a_signed_zone():
    net, backend = Internet(), MemoryBackend()
    forger = Recursor(net, backend, SECRET)
    ask(forger, "www.signed.test.")
    (key,) = [key for key in backend if key.endswith(b":www.signed.test.")]
    reply = asyncio.run(forger.shared.find(assembly.name_of("www.signed.test."), 1))
    forged = structs.replace(reply.answer[0], rdatas=(bytes(4),), signatures=())
    before = backend[key]
    forger.shared.offer(structs.replace(reply, answer=(forged,)), 60, is_signed=False)
    assert backend[key] != before
    assert gist(ask(Recursor(net, backend, SECRET), "www.signed.test.")) == "NOERROR AD 203.0.113.1"
    assert backend[key] == before


def test_bogus_data_that_was_fetched_under_cd_is_not_shared():
    backend, _ = warmed(net := Internet(), SIGNED[:1], SECRET)
    net.hooks.append(lambda _, response: response.question[0].rdtype == 1 and without("RRSIG")(response))
    assert gist(ask(Recursor(net, backend, SECRET), "short.signed.test.", flags="RD CD")) == "NOERROR 203.0.113.2"
    assert not [key for key in backend if key.endswith(b":1:short.signed.test.")]


def test_recursors_with_other_routes_share_nothing():
    backend, _ = warmed(net := Internet(), SIGNED[:1])
    ask(second := Recursor(net, backend, stub={"signed.test.": [CHILD]}), SIGNED[0])
    assert second.shared.outcomes == {"miss": 1}


@functools.cache
def world():
    return (net := Internet()), *warmed(net, [*SIGNED, "www.plain.test."], SECRET)


@given(st.data())
def test_whatever_is_done_to_the_entries_the_answers_stay_right(data):
    net, genuine, truth = world()
    backend = MemoryBackend(genuine)
    for key in data.draw(st.lists(st.sampled_from(sorted(genuine)), min_size=1, max_size=5)):
        entry = bytearray(data.draw(st.sampled_from([genuine[key], *(genuine[other] for other in sorted(genuine))])))
        at = data.draw(st.integers(0, 600)) % len(entry)
        entry[at] ^= data.draw(st.integers(0, 255))
        backend[key] = bytes(entry[: data.draw(st.sampled_from([None, None, at]))])
    second = Recursor(net, backend, SECRET)
    assert {name: gist(ask(second, name)) for name in truth} == truth
