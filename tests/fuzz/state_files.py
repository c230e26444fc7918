"""Targets for the JSON files that Rootward writes and later reads.

Random bytes are seldom JSON, so an input is a list of edits to a valid file. If it starts with "{", it is the file.
"""

import asyncio
import base64
import contextlib
import copy
import dataclasses
import functools
import io
import json
import shutil
import struct
import tempfile
from pathlib import Path

import typer
from fuzz.targets import target

from rootward import Error, Key
from rootward.cli.app import app
from rootward.diagnose import saved
from rootward.diagnose.collect.collector import Collector
from rootward.diagnose.survey import VERSION, Survey
from rootward.dnssec import anchors
from rootward.resolver.cache.delegations import Routes
from rootward.resolver.upstream import Server
from rootward.wire import names, times
from support.hierarchy import DAY, NOW, key_of
from support.internet import ROOT, Internet, zone
from support.zones import zone_text

_EDIT = struct.Struct("!HBH")
"""The number of a value in the file, what to do to it, and an argument for that."""
_MOST_EDITS = 4
_ODD_VALUES = [None, True, "", "x", "AA==", "\x1b\0", [], {}, 0, 1, -1, 256, 65536, 2**32, 2**40, -(2**40), 10**30]
CHANGES = len(_ODD_VALUES) + 4


def _places(value):
    """Each container below the value, with each of its keys."""
    keys = value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ()
    for key in keys:
        yield value, key
        yield from _places(value[key])


def _varied(value, argument):
    if isinstance(value, int):
        return value + (argument - 0x8000) * times.HOUR
    if isinstance(value, list):
        return value + value
    if isinstance(value, str) and value:
        at = argument % len(value)
        return value[:at] + chr(base64.b64encode(bytes([argument >> 8]))[0]) + value[at + 1 :]
    return value


def _apply(document, number, change, argument):
    places = list(_places(document))
    if not places:
        return
    container, key = places[number % len(places)]
    match change % CHANGES:
        case 0:
            del container[key]
        case 1:
            other, other_key = places[argument % len(places)]
            container[key] = copy.deepcopy(other[other_key])
        case 2 | 3:
            container[key] = _varied(container[key], argument)
        case odd:
            container[key] = copy.deepcopy(_ODD_VALUES[odd - 4])


def _damage(path, data):
    if data.startswith(b"{"):
        path.write_bytes(data)
        return
    document = json.loads(path.read_bytes())
    count = min(len(data) // _EDIT.size, _MOST_EDITS)
    for edit in _EDIT.iter_unpack(data[: count * _EDIT.size]):
        _apply(document, *edit)
    path.write_text(json.dumps(document))


def _seeds():
    return [b"", b"{}", _EDIT.pack(5, 2, 0x8001)]


@functools.cache
def _command():
    return typer.main.get_command(app)


def _run(*arguments):
    """Gives the exit code. Any exception but these two would be shown as an internal error."""
    output = io.TextIOWrapper(io.BytesIO(), errors="backslashreplace")
    with contextlib.redirect_stdout(output), contextlib.redirect_stderr(output):
        try:
            _command().main(list(map(str, arguments)), "rootward")
        except SystemExit as ended:
            return ended.code
        except (Error, OSError):
            return 1


def _on_day(day):
    return "--now", times.format_timestamp(NOW + day * DAY)


def _sign(day):
    return _run("sign", "example.zone", "--jobs", 1, *_on_day(day))


@functools.cache
def _prepared(prepare):
    directory = tempfile.TemporaryDirectory()
    with contextlib.chdir(directory.name):
        Path("example.zone").write_text(zone_text("www A 192.0.2.80"))
        prepare()
    return directory


@contextlib.contextmanager
def _in_copy_of(prepare):
    with tempfile.TemporaryDirectory() as directory, contextlib.chdir(directory):
        shutil.copytree(_prepared(prepare).name, ".", dirs_exist_ok=True)
        yield


def _start_a_rollover():
    assert _sign(0) == _sign(3) == 0
    Path("ds").write_text(Key.from_file(next(Path("keys").glob("*.key"))).ds())
    assert _run("roll", "example", "--ds-seen", "ds", *_on_day(3)) == 0
    assert _run("roll", "example", *_on_day(6)) == _sign(6) == 0


@target(_seeds)
def history(data):
    """Each command that reads it works, or says what is wrong."""
    with _in_copy_of(_start_a_rollover):
        _damage(Path("keys/example.state.json"), data)
        _run("status", "example", *_on_day(7))
        _sign(7)
        _run("roll", "example", "--ds-seen", "ds", *_on_day(7))


@target(_seeds)
def receipt(data):
    """It is only an aid to speed, so signing works whatever it says."""
    with _in_copy_of(_start_a_rollover):
        _damage(Path("keys/.example.output.json"), data)
        assert _sign(7) == 0


def _sign_ahead_offline():
    Path("keys").mkdir()
    assert _run("keygen", "example", "--role", "ksk", "--keys", "vault", *_on_day(0)) == 0
    shutil.copy(next(Path("vault").glob("*.key")), "keys")
    assert _run("offline", "request", "example.zone", "--for", "10d", "--output", "request", *_on_day(0)) == 0
    assert _run("offline", "sign", "request", "--keys", "vault", "--output", "answer") == 0
    assert _run("offline", "import", "answer", *_on_day(0)) == _sign(0) == 0


@target(_seeds)
def offline_sets(data):
    """The request, its answer, and the store of answers."""
    with _in_copy_of(_sign_ahead_offline):
        for name in ("request", "answer"):
            _damage(Path(name), data)
        _run("offline", "sign", "request", "--keys", "vault", "--output", "again")
        _run("offline", "import", "answer", *_on_day(1))
        _damage(Path("keys/example.offline.json"), data)
        _run("status", "example", *_on_day(1))
        _sign(1)


@functools.cache
def _rolling_root():
    """Its anchor's successor is published, and an earlier key is revoked."""
    net = Internet()
    earlier = dataclasses.replace(key_of(".", "ED448"), timing={"Revoke": NOW - DAY})
    net.serve(ROOT, zone(".", keys=[key_of("."), Key.generate(".", "ED25519", role="ksk"), earlier]))
    return net


def _follow_the_anchors(day=0):
    net = _rolling_root()
    net.log.clear()
    net.now = NOW + day * DAY
    trusted = [key_of(".").ds(), key_of(".", "ED448").ds()]
    net.resolver(anchors=trusted, state=Path("state")).lookup_blocking("ns.")


@target(_seeds)
def trust_anchors(data):
    with _in_copy_of(_follow_the_anchors):
        _damage(Path("state/trust-anchors.json"), data)
        with contextlib.suppress(Error):
            _follow_the_anchors(day=20)


def _save_a_diagnosis():
    trusted = [(anchor.zone, anchor.ds) for anchor in anchors.read_texts([key_of(".").ds()], NOW)]
    survey = Survey(VERSION, names.from_text("alias.signed.test"), 1, NOW, trusted)
    asyncio.run(Collector(survey, Routes([Server(ROOT, 53)]), Internet().transport, 3).run([]))
    saved.save(survey, Path("saved"))


@target(_seeds)
def saved_diagnosis(data):
    with _in_copy_of(_save_a_diagnosis):
        _damage(Path("saved"), data)
        _run("explain", "--load", "saved", "--html", "page.html")
        _run("explain", "--load", "saved", "--json")
