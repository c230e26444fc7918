"""The real commands, on a store that is damaged, replaced under them, or short of address space."""

import os
import resource
import shutil
import signal
from functools import partial

import pytest

from support.commands import children_of, daemon, metrics_of, rootward, wait_until
from support.serving import code, key_block, look_up, over_tcp, update
from support.zones import zone_text


@pytest.fixture
def state(tmp_path):
    return tmp_path / "state"


@pytest.fixture
def flags(tmp_path, state):
    (tmp_path / "example.zone").write_text(zone_text("www A 192.0.2.1"))
    (tmp_path / "admin.key").write_text(key_block("admin"))
    return ["serve", tmp_path / "example.zone", "--sign", "--update-key", tmp_path / "admin.key", "--state", state]


def add(process, name):
    return code(over_tcp(process.port, update(f"add {name} 60 A 192.0.2.9")))


def has(process, name):
    return look_up(process.port, f"{name}.example.") == ["192.0.2.9"]


def replace_every_process(process):
    before = children_of(process)
    for pid in before:
        os.kill(pid, signal.SIGKILL)
    wait_until(lambda: len(set(children_of(process)) - set(before)) == len(before))


def test_a_damaged_store_is_reported_and_moving_it_away_is_a_way_back(flags, state):
    with daemon(*flags) as process:
        assert add(process, "new") == "NOERROR"
    file = state / "zones.mdb"
    for length in (3 * 4096, 0):
        os.truncate(file, length)
        for command in ([*flags, "--listen=127.0.0.1:0"], ["dump", "example", "--state", state]):
            stderr = rootward(*command, expect=1).stderr
            assert "store-damaged" in stderr and "restore the file from a backup" in stderr
        assert file.stat().st_size == length
    file.rename(state / "damaged")
    with daemon(*flags) as process:
        assert (look_up(process.port, "www.example."), has(process, "new")) == (["192.0.2.1"], False)


def test_a_damaged_disposable_copy_is_rebuilt(flags, tmp_path):
    environment = os.environ | {"XDG_STATE_HOME": str(tmp_path)}
    with daemon(*flags[:2], env=environment):
        (file,) = tmp_path.glob("rootward/copies/*/zones.mdb")
    file.write_bytes(b"garbage" * 5000)
    with daemon(*flags[:2], env=environment) as process:
        assert "is rebuilt from the zone files" in process.log
        assert look_up(process.port, "www.example.") == ["192.0.2.1"]


def test_no_process_uses_a_directory_that_was_swapped_in(flags, state, tmp_path):
    with daemon(*flags, "--metrics=127.0.0.1:0") as process:
        shutil.copytree(state, tmp_path / "backup")
        assert (add(process, "before"), metrics_of(process)["rootward_store_lost"]) == ("NOERROR", 0)
        state.rename(tmp_path / "original")
        (tmp_path / "backup").rename(state)
        backup = (state / "zones.mdb").read_bytes()
        assert add(process, "after") == "SERVFAIL"
        assert "move the original back" in process.said("store-replaced")
        replace_every_process(process)
        assert (add(process, "after"), has(process, "before"), has(process, "after")) == ("SERVFAIL", True, False)
        assert metrics_of(process)["rootward_store_lost"] == 1
        assert (state / "zones.mdb").read_bytes() == backup
        shutil.rmtree(state)
        (tmp_path / "original").rename(state)
        assert (add(process, "after"), metrics_of(process)["rootward_store_lost"]) == ("NOERROR", 0)
    with daemon(*flags) as process:
        assert has(process, "before") and has(process, "after")


def test_a_deleted_store_is_still_served_and_signed_and_is_not_made_again(flags, state):
    with daemon(*flags) as process:
        assert add(process, "before") == "NOERROR"
        shutil.rmtree(state)
        process.said("store-replaced")
        replace_every_process(process)
        assert (add(process, "after"), has(process, "before")) == ("SERVFAIL", True)
        flags[1].write_text(zone_text("edited A 192.0.2.9"))
        process.send_signal(signal.SIGHUP)
        wait_until(lambda: has(process, "edited"))
    assert not (state / "zones.mdb").exists()


def test_nothing_is_written_into_a_backup_that_was_copied_over_the_store(flags, state):
    file = state / "zones.mdb"
    with daemon(*flags) as process:
        assert add(process, "first") == "NOERROR"
        backup = file.read_bytes()
        assert add(process, "second") == "NOERROR"
        file.write_bytes(backup)
        process.said("store-overwritten")
        assert add(process, "third") == "SERVFAIL"
        replace_every_process(process)
        assert (add(process, "third"), look_up(process.port, "www.example.")) == ("SERVFAIL", ["192.0.2.1"])
    assert file.read_bytes() == backup
    with daemon(*flags) as process:
        assert (has(process, "first"), add(process, "third")) == (True, "NOERROR")


def test_a_store_made_without_a_limit_is_served_and_dumped_in_a_gigabyte_of_address_space(flags, state):
    limit = partial(resource.setrlimit, resource.RLIMIT_AS, (10**9, 10**9))
    with daemon(*flags):
        pass
    with daemon(*flags, "--metrics=127.0.0.1:0", preexec_fn=limit) as process:
        assert (add(process, "new"), has(process, "new")) == ("NOERROR", True)
        assert metrics_of(process)['rootward_zone_served{zone="example."}'] == 1
        assert "new.example." in rootward("dump", "example", "--state", state, preexec_fn=limit).stdout


def test_a_store_that_fills_its_address_space_refuses_updates_and_is_still_served(rig, monkeypatch, caplog):
    monkeypatch.setattr(resource, "getrlimit", lambda _: (1_000_000, resource.RLIM_INFINITY))
    server = rig("www A 192.0.2.1")
    outcomes = {server.update(*(f"add n{n} 60 TXT x{line:0200}" for line in range(50))) for n in range(30)}
    assert outcomes == {"NOERROR", "SERVFAIL"}
    assert "store-full" in caplog.text and "LimitAS" in caplog.text
    assert server.data("www") == ["192.0.2.1"]
