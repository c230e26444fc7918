"""A local copy of the root zone (RFC 8806)."""

import asyncio
import errno
import os
import signal

import pytest

from rootward import Error, Zone, sign_zone
from rootward.client import assembly
from rootward.dnssec import anchors
from rootward.recursor.local_root import LocalRoot
from rootward.resolver.settings import Settings
from support.commands import daemon, metrics_of, wait_until
from support.hierarchy import DAY, NOW, key_of
from support.internet import ROOT, TLD, Internet, delegation, zone
from support.serving import look_up
from support.zones import zone_text

BODY = delegation("test.", TLD)
VALID = zone(".", BODY, zonemd=True).to_text()


class Rig:
    def __init__(self, directory):
        self.net, self.path = Internet(), directory / "root.zone"
        self.copy = LocalRoot(self.path, lambda: self.net.now)

    def engine(self):
        settings = Settings(assembly.routes([ROOT]), local_root=self.copy.answer)
        trusted = anchors.read_texts([key_of(".").ds()], NOW)
        return assembly.engine(settings, trusted, None, self.net.transport, lambda: self.net.now)

    def load(self, text, age=0):
        self.path.write_text(text)
        os.utime(self.path, (self.net.now - age,) * 2)
        self.copy.read(self.engine())

    def asks_the_root(self, name="www.signed.test."):
        self.net.log.clear()
        assert asyncio.run(self.engine().resolve(assembly.name_of(name), 1)).verdict.security == "secure"
        return any(address == ROOT for address, *_ in self.net.log)


@pytest.fixture
def rig(tmp_path):
    return Rig(tmp_path)


def test_the_root_is_not_asked_until_the_copy_expires(rig):
    rig.load(VALID)
    rig.net.now += 14 * DAY - 1
    assert not rig.asks_the_root() and not rig.asks_the_root("no-such-tld.")
    rig.net.now += 1
    assert rig.asks_the_root()


def test_a_file_dated_in_the_future_expires_as_one_written_now(rig):
    rig.load(VALID, age=-10 * DAY)
    rig.net.now += 14 * DAY
    assert rig.asks_the_root()


def test_a_file_that_could_not_be_read_is_tried_again(rig, monkeypatch):
    def fail(_):
        raise OSError(errno.EMFILE, "Too many open files")

    with monkeypatch.context() as patched, pytest.raises(OSError):
        patched.setattr(type(rig.path), "read_bytes", fail)
        rig.load(VALID)
    rig.copy.read(rig.engine())
    assert not rig.asks_the_root()


def test_a_copy_ends_with_its_signatures_however_new_its_file(rig):
    rig.load(zone(".", BODY, zonemd=True, now=NOW - 25 * DAY).to_text())
    rig.net.now += 5 * DAY + 1
    assert rig.asks_the_root()


FAULTY = {
    "altered glue": (VALID.replace(TLD, "192.0.2.66"), 0, "does not verify"),
    "no digest": (zone(".", BODY).to_text(), 0, "no ZONEMD"),
    "another key": (
        zone(".", BODY, zonemd=True, keys=[key_of(".", "ECDSAP256SHA256")]).to_text(),
        0,
        "does not verify",
    ),
    "unsigned": (zone(".", BODY, keys=()).to_text(), 0, "does not verify"),
    "expired signatures": (zone(".", BODY, zonemd=True, now=NOW - 40 * DAY).to_text(), 0, "does not verify"),
    "an old file": (VALID, 15 * DAY, "older than"),
    "another zone": (zone_text(), 0, "SOA"),
}


@pytest.mark.parametrize("case", FAULTY)
def test_a_faulty_copy_is_not_used(rig, case):
    with pytest.raises(Error, match=FAULTY[case][2]):
        rig.load(*FAULTY[case][:2])
    assert rig.asks_the_root()


def test_a_faulty_or_older_file_leaves_the_last_good_copy(rig):
    rig.load(zone(".", BODY, zonemd=True, previous=Zone.from_text(VALID)).to_text())
    for text, words in [(VALID, "is below"), (FAULTY["altered glue"][0], "does not verify")]:
        with pytest.raises(Error, match=words):
            rig.load(text)
    assert not rig.asks_the_root()


def test_the_recursor_transfers_it_follows_it_and_keeps_it_across_a_restart(tmp_path):
    def publish(serial):
        text = f". 1 SOA ns. h. {serial} 1 1 3600 1\n. 1 NS ns.\nns. 1 A 127.0.0.1\nserial. 1 TXT {serial}\n"
        sign_zone(Zone.from_text(text), [key_of(".")], zonemd=True).to_file(tmp_path / "root.signed")

    def recursor():
        """Nothing listens where its root hints point."""
        config = 'anchors = ["ds"]\nroot-hints = "hints"\nupstream-port = 9\nstate = "state"\nfailure-ttl = 1\n'
        (tmp_path / "r.toml").write_text(f'{config}[local-root]\nprimaries = ["{primary.endpoints[0]}"]\n')
        return daemon("recursor", "--config", tmp_path / "r.toml", "--metrics=127.0.0.1:0")

    publish(1)
    (tmp_path / "ds").write_text(key_of(".").ds())
    (tmp_path / "hints").write_text("ns. 1 A 127.0.0.1\n")
    with daemon("serve", tmp_path / "root.signed", "--allow-transfer=127.0.0.1") as primary, recursor() as ours:
        ours.said("local copy, serial 1")
        publish(2)
        primary.send_signal(signal.SIGHUP)
        wait_until(lambda: look_up(ours.port, "serial.", "TXT") == ['"2"'])
        confirmed = (tmp_path / "state/root.zone").stat().st_mtime
        wait_until(lambda: (tmp_path / "state/root.zone").stat().st_mtime > confirmed)
    with recursor() as ours:
        wait_until(lambda: look_up(ours.port, "serial.", "TXT") == ['"2"'])
        wait_until(lambda: metrics_of(ours)["rootward_local_root_answers_total"])
