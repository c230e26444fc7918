"""Targets for what other machines send: responses in the early dialects, transfers, and the shared cache."""

import asyncio
import contextlib
import functools
import struct
import tempfile
from pathlib import Path

import dns.message
from fuzz.targets import target

import rootward
import rootward.client.legacy
from rootward.authoritative import transfer_in, transfer_out
from rootward.client import assembly
from rootward.dnssec import anchors
from rootward.resolver.cache.shared import SharedCache
from rootward.resolver.frontend import Frontend
from rootward.resolver.settings import Settings
from rootward.server.zones import secondary
from rootward.wire import message, names, rtypes
from rootward.wire.errors import WireError
from rootward.zone.nodes import rrsets_of
from support import legacy
from support.hierarchy import NOW, key_of
from support.internet import ROOT, Internet, gist
from support.serving import GRANT, Rig, write_config
from support.signing import APEX
from support.zones import AWKWARD, zone_text

_EDIT = struct.Struct("!BHB")
"""The number of a message, an offset in it, and the bits to flip there."""
_MOST_EDITS = 6
_LEGACY_QUESTIONS = [
    ("www.one.test.", "A"),
    ("alias.one.test.", "A"),
    ("x.wild.one.test.", "A"),
    ("nothing.one.test.", "A"),
    ("www.one.test.", "MX"),
    ("empty.one.test.", "A"),
    ("one.test.", "KEY"),
    ("www.bad.test.", "A"),
]
_LEGACY_CASES = [(dialect, question) for dialect in legacy.DIALECTS for question in _LEGACY_QUESTIONS]
_CACHED_NAMES = [f"{name}.signed.test." for name in ("www", "alias", "nope", "x.wild", "b.c")]


def _edits_in(data):
    count = min(len(data) // _EDIT.size, _MOST_EDITS)
    return list(_EDIT.iter_unpack(data[: count * _EDIT.size]))


def _edited(wire, number, edits):
    result = bytearray(wire)
    for which, offset, bits in edits:
        if which % 12 == number:
            result[offset % len(result)] ^= bits
    return bytes(result)


def _one_seed_for_each(cases):
    return lambda: [bytes([number]) + bytes(2 * _EDIT.size) for number in range(len(cases))]


@functools.cache
def _runner():
    return asyncio.Runner()


@functools.cache
def _legacy_world(dialect):
    return legacy.World(dialect)


@functools.lru_cache(maxsize=4096)
def _legacy_response(dialect, address, query):
    world = _legacy_world(dialect)
    held = [zone for origin, zone in world.zones.items() if legacy.ADDRESSES[origin] == address]
    return legacy.careless(rootward.Authority(held, clock=lambda: world.now), bytes(2) + query, tcp=True)[2:]


def _legacy_outcome(dialect, question, edits):
    world = _legacy_world(dialect)
    numbers = iter(range(1000))

    async def transport(query, address, port, *, tcp):
        if address not in legacy.ADDRESSES.values():
            raise TimeoutError
        return _edited(query[:2] + _legacy_response(dialect, address, query[2:]), next(numbers), edits)

    world.transport = transport
    return legacy.gist(world.resolver(), *question)


@functools.cache
def _legacy_truth(dialect, question):
    return _legacy_outcome(dialect, question, [])


@target(_one_seed_for_each(_LEGACY_CASES))
def legacy_validator(data):
    """A byte picks the dialect and the question, and edits alter the responses. No other answer is usable."""
    if not data:
        return
    dialect, question = _LEGACY_CASES[data[0] % len(_LEGACY_CASES)]
    outcome = _legacy_outcome(dialect, question, _edits_in(data[1:]))
    is_denial_under_wildcard = ".wild." in question[0] and outcome in ("insecure NOERROR", "insecure NXDOMAIN")
    if not outcome.startswith(("bad", "pending")) and not (dialect == "rfc2065" and is_denial_under_wildcard):
        assert outcome.lower() == _legacy_truth(dialect, question).lower()


class _Secondary(Rig):
    """A server that takes its zone from a primary."""

    def configure(self, zone="", top=""):
        path = write_config(self.directory, f'[[zone]]\nname = "example"\nprimaries = ["127.0.0.1:9"]\n{zone}')
        return self.start_from(path)


@functools.cache
def _primary(signs):
    """A whole zone, and then the changes of an update, each in one message."""
    settings = f'sign = {str(signs).lower()}\nallow-transfer = ["127.0.0.1"]\n{GRANT}'
    with tempfile.TemporaryDirectory() as directory, Rig(Path(directory), "www A 192.0.2.80", settings) as primary:
        with primary.store.view() as view:
            soa = view.zone(APEX).soa
        (whole,) = primary.exchange(transfer_in.request(0, APEX, None))
        primary.update("delete www", "add new 60 MX 1 www")
        (changes,) = primary.exchange(transfer_in.request(0, APEX, soa))
    return whole, changes


_PAIRS = [(False, ""), (True, ""), (True, "verify = true"), (False, "sign = true")]
"""Whether the primary signs, and the secondary's settings."""


def _transfers():
    query = message.parse(transfer_in.request(0, APEX, None))
    newer = rootward.Zone.from_text(zone_text(AWKWARD).replace("hostmaster 1", "hostmaster 9"))
    rrsets = list(rrsets_of(newer.packed_nodes()))
    soa = [rrset for rrset in rrsets if rrset.rtype == rtypes.SOA]
    (awkward,) = transfer_out.messages(query, soa + [rrset for rrset in rrsets if rrset not in soa] + soa, 0, ())
    return [bytes([pair]) + wire for pair, (signs, _) in enumerate(_PAIRS) for wire in (_primary(signs)[1], awkward)]


def _take(server, wire):
    held = server.commit.metadata().source_serial
    incoming = transfer_in.Incoming(APEX, held, incremental=held is not None)
    incoming.feed(message.parse(wire).answer)
    if incoming.is_complete:
        secondary.adopt(server.commit, incoming)


@target(_transfers)
def transfers(data):
    """A byte picks the secondary's settings, and the rest is the response to its IXFR query.

    Whether that is taken or refused, the zone can then be queried, and written as a file that reads back the same.
    """
    try:
        message.parse(data[1:])
    except WireError:
        return
    signs, settings = _PAIRS[data[0] % len(_PAIRS)]
    with tempfile.TemporaryDirectory() as directory, _Secondary(Path(directory), zone=settings) as server:
        _take(server, _primary(signs)[0])
        with contextlib.suppress(transfer_in.TransferFailed, rootward.Error):
            _take(server, data[1:])
        text = server.zone().to_text()
        assert rootward.Zone.from_text(text, names.to_text(APEX)).to_text() == text
        for name in ("example.", "www.example.", "new.example.", "x.wild.example."):
            (wire,) = server.exchange(dns.message.make_query(name, "ANY", want_dnssec=True).to_wire())
            message.parse(wire)


class _CacheBackend(dict):
    """A shared cache's back end, held in a dict."""

    async def get(self, key):
        return super().get(key)

    def put(self, key, value, ttl):
        self[key] = value


@functools.cache
def _internet():
    return Internet()


def _ask_beside(backend, name):
    net = _internet()
    net.log.clear()
    routes = assembly.routes([ROOT])
    settings = Settings(routes, shared=SharedCache(backend, routes, None, lambda: NOW))
    trusted = anchors.read_texts([key_of(".").ds()], NOW)
    frontend = Frontend(assembly.engine(settings, trusted, None, net.transport, lambda: NOW))
    response = frontend.handle(dns.message.make_query(name, "A", want_dnssec=True).to_wire(), True)
    return gist(dns.message.from_wire(_runner().run(response))).lower()


@functools.cache
def _warm_backend(name):
    backend = _CacheBackend()
    return backend, _ask_beside(backend, name)


@target(_one_seed_for_each(_CACHED_NAMES))
def shared_cache(data):
    """A byte picks the question, and edits alter the entries that it needs. The answer is the true one, or none."""
    if not data:
        return
    name = _CACHED_NAMES[data[0] % len(_CACHED_NAMES)]
    backend, truth = _warm_backend(name)
    edits = _edits_in(data[1:])
    altered = _CacheBackend({key: _edited(entry, number, edits) for number, (key, entry) in enumerate(backend.items())})
    assert _ask_beside(altered, name) in (truth, "servfail")
