"""The real `serve` command: reloads, kills, a full disk, its state directory and its configuration."""

import contextlib
import itertools
import os
import random
import resource
import shutil
import signal
import socket
import tempfile
import threading
from pathlib import Path

import dns.exception
import dns.message
import lmdb
import pytest

from rootward import verify_zone
from support import needs
from support.commands import children_of, daemon, metrics_of, rootward, wait_until
from support.serving import GRANT, code, key_block, look_up, over_tcp, transferred, update, write_config
from support.zones import AWKWARD, zone_text

KILLS = int(os.environ.get("ROOTWARD_KILLS", "4"))


@pytest.fixture
def flags(tmp_path):
    (tmp_path / "example.zone").write_text(zone_text(AWKWARD))
    (tmp_path / "admin.key").write_text(key_block("admin"))
    state = ["--state", tmp_path / "state", "--allow-transfer", "127.0.0.1"]
    return ["serve", tmp_path / "example.zone", "--sign", "--update-key", tmp_path / "admin.key", *state]


def add(process, number, size=1):
    return code(over_tcp(process.port, update(*(f"add new{number} 60 TXT x{n:0200}" for n in range(size)))))


def test_no_acknowledged_update_is_lost_to_a_kill_and_the_zone_always_verifies(flags):
    chance, numbers, acknowledged = random.Random(2136), itertools.count(), []
    for round_number in range(KILLS + 1):
        with daemon(*flags, "--nsec3", start_new_session=True) as process:
            zone = transferred(process.port)
            assert verify_zone(zone).ok
            owners = {line.split()[0] for line in zone.to_text().splitlines()}
            assert {f"new{number}.example." for number in acknowledged} <= owners
            if round_number == KILLS:
                break
            first = next(numbers)  # On a busy machine, the kill could otherwise come before any update is done.
            assert add(process, first) == "NOERROR"
            acknowledged.append(first)
            killer = threading.Timer(chance.uniform(0.05, 0.2), os.killpg, [process.pid, signal.SIGKILL])
            killer.start()
            with contextlib.suppress(OSError, EOFError):
                for number in numbers:
                    assert add(process, number) == "NOERROR"
                    acknowledged.append(number)
            killer.join()


def test_a_full_disk_refuses_the_update_and_the_zone_is_still_served(flags):
    """A limit on the size of files stands in for it."""
    unlimited = resource.RLIM_INFINITY
    with daemon(*flags) as process:
        for pid in children_of(process):
            resource.prlimit(pid, resource.RLIMIT_FSIZE, (300_000, unlimited))
        failed = next(number for number in range(100) if add(process, number, 50) == "SERVFAIL")
        assert [bool(look_up(process.port, f"new{n}.example.", "TXT")) for n in (failed - 1, failed)] == [True, False]
        assert verify_zone(transferred(process.port)).ok
        for pid in children_of(process):
            resource.prlimit(pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
        assert add(process, failed, 50) == "NOERROR"


def test_every_worker_serves_an_update_at_once_and_dead_processes_are_replaced(flags):
    with daemon(*flags, "--workers=2", "--metrics=127.0.0.1:0") as process:
        for number in range(2):
            assert add(process, number) == "NOERROR"
            assert all(look_up(process.port, f"new{number}.example.", "TXT") for _ in range(10))
            assert (
                13 * 86400
                < metrics_of(process)['rootward_zone_signature_expiry_seconds{zone="example."}']
                <= 14 * 86400
            )
            wait_until(
                lambda number=number: metrics_of(process)['rootward_updates_total{outcome="applied"}'] == number + 1
            )
            for pid in (before := children_of(process)):
                os.kill(pid, signal.SIGKILL)
            wait_until(lambda before=before: len(set(children_of(process)) - set(before)) == len(before))


def test_a_reload_loses_no_query_and_a_bad_zone_keeps_its_last_version(tmp_path):
    (tmp_path / "part").write_text("www A 192.0.2.1\n")
    (tmp_path / "one").write_text(zone_text("$INCLUDE part", "one."))
    (tmp_path / "two").write_text(zone_text("www A 192.0.2.2", "two."))
    (tmp_path / "bad").write_text("(")
    config = write_config(tmp_path, text := "".join(f'[[zone]]\nfile = "{name}"\n' for name in ("bad", "one", "two")))
    query, answers = dns.message.make_query("www.one.", "A").to_wire(), []
    with daemon("serve", "--config", config) as process, socket.socket(type=socket.SOCK_DGRAM) as sock:
        assert "bad:1" in process.log
        sock.settimeout(60)
        (tmp_path / "part").write_text("www A 192.0.2.9\n")
        (tmp_path / "two").write_text("www A (")
        write_config(tmp_path, text + GRANT)
        process.send_signal(signal.SIGHUP)
        while answers[-1:] != [9]:
            sock.sendto(query, ("127.0.0.1", process.port))
            answers.append(sock.recv(512)[-1])
        process.said("two.: serial 1 stays")
        process.said("reloaded")
        assert (set(answers) <= {1, 9}, look_up(process.port, "www.two.")) == (True, ["192.0.2.2"])
        config.write_text("zone = 1")
        process.send_signal(signal.SIGHUP)
        process.said("the configuration stays as it was")
        assert code(over_tcp(process.port, update("add new 60 A 192.0.2.3", zone="two."))) == "NOERROR"


def test_a_restart_reads_only_the_files_that_changed(tmp_path):
    shutil.copy(needs.PROJECT / "examples/example.zone", file := tmp_path / "example.zone")

    def loads():
        with daemon("serve", file, "--state", tmp_path) as process:
            assert look_up(process.port, "ns.example.")
            return "loaded" in process.log

    wait_until(lambda: not loads())
    file.write_text(file.read_text().replace("192.0.2.53", "192.0.2.55"))
    assert loads()


def test_dump_gives_the_current_version_and_can_take_updates_into_the_file(flags, tmp_path):
    dump = ["dump", "example", "--state", tmp_path / "state"]
    with daemon(*flags) as process:
        add(process, 1)
        assert rootward(*dump).stdout == transferred(process.port).to_text()
        rootward(*dump, "--unsigned", "--output", tmp_path / "example.zone")
        process.send_signal(signal.SIGHUP)
        process.said("reloaded")
        assert "loaded example. serial 2" in process.log and "kept the dynamic" not in process.log
    text = (tmp_path / "example.zone").read_text()
    assert "new1" in text and not any(word in text for word in ("RRSIG", "NSEC", "DNSKEY"))
    assert "no version" in rootward("dump", "other", *dump[2:], expect=1).stderr


def test_a_second_server_on_the_same_state_directory_is_refused(flags):
    with daemon(*flags):
        assert "Another server uses this state directory" in rootward(*flags, "--listen=127.0.0.1:0", expect=2).stderr


def test_servers_that_only_serve_files_need_no_state_directory_of_their_own(flags, tmp_path):
    unwritable = os.environ | {"XDG_STATE_HOME": str(tmp_path / "example.zone")}
    with daemon(*flags[:2]) as first, daemon(*flags[:2]) as second, daemon(*flags[:2], env=unwritable) as third:
        assert all(look_up(process.port, "www.example.") for process in (first, second, third))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["admin.key", "example.zone"]


def test_updates_are_still_served_when_the_update_key_is_left_out(flags, tmp_path):
    environment = os.environ | {"XDG_STATE_HOME": str(tmp_path)}
    with daemon(*flags[:2], *flags[3:5], env=environment) as process:
        add(process, 1)
    with daemon(*flags[:2], env=environment) as process:
        assert look_up(process.port, "new1.example.", "TXT")


def test_a_store_of_a_later_version_is_refused(flags, tmp_path):
    (tmp_path / "state").mkdir()
    with (
        lmdb.open(str(tmp_path / "state/zones.mdb"), subdir=False) as environment,
        environment.begin(write=True) as change,
    ):
        change.put(b"gformat", b"3")
    assert "version 3" in rootward(*flags, "--listen=127.0.0.1:0", expect=1).stderr


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can become another user")
def test_it_binds_a_low_port_and_then_gives_up_its_privileges():
    with tempfile.TemporaryDirectory() as name:
        (directory := Path(name)).chmod(0o777)
        (directory / "example.zone").write_text(zone_text())
        config = write_config(directory, f'user = "nobody"\n[[zone]]\nfile = "example.zone"\nsign = true\n{GRANT}')
        with daemon("serve", "--config", config, listen=["127.0.53.7:53"]) as process:
            assert code(dns.query.tcp(update("add new 60 A 192.0.2.9"), "127.0.53.7", 60)) == "NOERROR"
            for pid in (process.pid, *children_of(process)):
                assert "Uid:\t65534\t65534\t65534" in Path(f"/proc/{pid}/status").read_text()
        assert {path.owner() for path in (directory / "state").iterdir()} == {"nobody"}


ZONE = '[[zone]]\nfile = "example.zone"\n'


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "there is no zone"),
        (
            ZONE + "alow-transfer = []",
            "zone[0].alow-transfer: there is no such setting\n         Fix: write allow-transfer",
        ),
        (ZONE + 'sign = "yes"', "zone[0].sign: it must be true or false"),
        (ZONE + 'primaries = ["::1"]', "zone[0]: a zone has one source"),
        (ZONE + 'transfer-keys = ["nope"]', "zone[0].transfer-keys: there is no key called nope"),
        (ZONE + 'validity = "1d"\nrefresh = "2d"', "zone[0].validity: the refresh"),
        (ZONE + 'algorithm = "RSAMD5"', "zone[0].algorithm: RSAMD5 is outside"),
        (ZONE + GRANT + 'types = ["TEXT"]', 'zone[0].grant[0]: "TEXT" is not a record type'),
        (ZONE + 'name = "example"\n' + GRANT + 'names = ["www"]', "www. is outside the zone"),
        (ZONE * 2, "zone[1]: this zone is listed twice"),
        ('[[zone]]\nprimaries = ["::1"]', "zone[0]: name is missing"),
        ('update-keys = ["example.zone"]\n' + ZONE, "tsig-keygen"),
        (ZONE + 'name = "other"', "no SOA"),
    ],
)
def test_check_names_the_key_and_the_cause_of_a_mistake(tmp_path, text, words):
    (tmp_path / "example.zone").write_text(zone_text())
    assert words in rootward("serve", "--config", write_config(tmp_path, text), "--check", expect=1).stderr


def test_signing_a_zone_that_was_only_served_raises_its_serial(flags, tmp_path):
    environment, serials = os.environ | {"XDG_STATE_HOME": str(tmp_path)}, []
    for words in (flags[:2], flags[:3]):
        with daemon(*words, env=environment) as process:
            serials.append(look_up(process.port, "example.", "SOA")[0].split()[2])
    assert serials == ["1", "2"]
