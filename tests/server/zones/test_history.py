"""What `serve` shares with `sign` through a zone's history, and what it does when that or its clock is at fault."""

import json
import shutil
from dataclasses import replace

import pytest
from msgspec import structs

from rootward import Zone
from rootward.keymgr.key_directory import KeyDirectory
from rootward.rollover.version_check import compare_keys
from rootward.server import main
from rootward.server.zones import primary
from rootward.wire import times
from support.serving import GRANT
from support.signing import APEX, DAY, HOUR, NOW, records, verified
from support.zones import zone_text

SIGN = f"sign = true\n{GRANT}"
YEAR = 365 * DAY


def on_new_state(rig, server, settings=SIGN):
    """The same zone and keys, after the state directory was lost."""
    return rig("", f'keys = "{server.directory / "keys"}"\n{settings}')


def command(run, server, *words, expect=0):
    return run(*words, "--keys", server.directory / "keys", "--now", times.format_timestamp(server.now), expect=expect)


def later(server, seconds):
    server.now += seconds
    while not server.commit.signer.renew():
        pass
    return server.zone().to_text()


def is_valid(server):
    return verified(server.zone().to_text(), now=server.now).ok


def rejections(server):
    with server.store.view() as view:
        samples = main._zone_samples(view.zone(APEX), server.now)
        return {dict(series.labels)["cause"] for series, _ in samples if series.name == main.VERSION_REJECTED.name}


@pytest.mark.parametrize("settings", [SIGN, GRANT], ids=["signed", "unsigned"])
@pytest.mark.parametrize("updates", [3, 30])
def test_the_serial_goes_on_rising_when_the_state_directory_is_lost(rig, settings, updates):
    server = rig("", settings)
    for number in range(updates):
        server.update(f"add h{number} 60 A 192.0.2.1")
    assert server.zone().serial == 1 + updates
    assert 1 + updates < on_new_state(rig, server, settings).zone().serial <= 102 + updates


def test_a_burst_of_updates_writes_the_history_seldom_and_skips_no_serial(rig, monkeypatch):
    server, writes = rig("", SIGN), []
    monkeypatch.setattr(KeyDirectory, "write", lambda *given, real=KeyDirectory.write: writes.append(real(*given)))
    for number in range(150):
        server.update(f"add h{number} 60 A 192.0.2.1")
    assert len(writes) < 15
    server.now += 60
    server.commit.watch()
    server.configure(SIGN)
    assert server.zone().serial == 151


def test_the_serial_rises_whichever_of_sign_and_serve_ran_last(rig, run):
    server = rig("", SIGN)
    server.update("add new 60 A 192.0.2.1")
    assert json.loads(command(run, server, "sign", server.file, "--json").stdout)["serial"] == 3
    assert Zone.from_text(later(server, 1)).serial == 4


def test_an_increment_skips_zero(rig):
    server = rig()
    server.file.write_text(zone_text().replace("hostmaster 1", "hostmaster 2147483648"))
    server.reload()
    server.update("add @ 3600 SOA ns h 4294967295 1 1 1 1")
    server.update("add new 60 A 192.0.2.1")
    assert server.zone().serial == 1


def test_a_files_serial_is_obeyed_with_a_warning_if_a_higher_one_has_gone_out(rig, caplog):
    server = rig()
    server.update("add new 60 A 192.0.2.1")
    assert on_new_state(rig, server, "").zone().serial == 1 and "serial-not-raised" in caplog.text


def test_nsec3_and_signing_are_kept_when_both_flags_and_the_state_directory_are_lost(rig):
    server = on_new_state(rig, rig("", f'denial = "opt-out"\n{SIGN}'), "")
    assert is_valid(server) and {row[3][1] for row in records(server.zone().to_text(), "NSEC3")} == {"1"}


def test_the_ttl_of_an_update_is_in_the_history_before_it_is_served(rig):
    server = rig("", SIGN)
    server.update("add new 259200 A 192.0.2.1")
    assert KeyDirectory(server.directory / "keys", APEX).read().state.signatures[-1].ttl == 259200


@pytest.mark.parametrize("takes_over", [False, True])
def test_cron_does_not_roll_away_from_what_a_stopped_server_served(rig, run, takes_over):
    server = rig("", SIGN)
    (server.directory / "keys/policy.toml").write_text('keys = "split"')
    for _ in range(3):
        later(server, DAY)
    before = server.zone()
    command(run, server, "roll", "example")
    for _ in range(4):
        server.now += 3 * HOUR
        said = command(run, server, "sign", server.file, *["--take-over"] * takes_over).stderr
    signed = Zone.from_file(f"{server.file}.signed")
    assert ("server-behind" in said, bool(list(compare_keys(signed, before, is_anchored=False)))) == (
        not takes_over,
        takes_over,
    )
    server.configure(SIGN)
    assert not list(compare_keys(server.zone(), before, is_anchored=False))
    assert [len(records(later(server, DAY), "DNSKEY")) for _ in range(3)][-1] == 2


def test_serials_that_a_burst_reserved_are_not_relied_on_once_the_history_is_lost(rig):
    server = rig("", SIGN)
    directory = KeyDirectory(server.directory / "keys", APEX)
    for number in range(12):
        server.update(f"add n{number} 60 A 192.0.2.1")
    assert directory.read().serial > server.zone().serial
    directory.state_path.unlink()
    later(server, 0)
    server.update("add last 60 A 192.0.2.1")
    assert directory.read().serial >= server.zone().serial


def test_a_file_is_in_the_history_before_it_is_served(rig, run, tmp_path, monkeypatch):
    def served_until():
        return KeyDirectory(server.directory / "keys", APEX).read().served.until

    server, source, at_commit = rig("", ""), tmp_path / "source", []
    source.write_text(zone_text())
    command(run, server, "sign", source, "--output", server.file)
    server.reload()
    first = served_until()
    server.now += 10 * DAY
    command(run, server, "sign", source, "--output", server.file)
    monkeypatch.setattr(server.commit, "replace_with", lambda *_: at_commit.append(served_until()))
    server.reload()
    assert at_commit[0] > first + 8 * DAY


def test_a_rollover_by_cron_waits_until_the_server_has_loaded_each_step(rig, run, tmp_path):
    def sign_later():
        server.now += DAY
        command(run, server, "sign", source, "--output", server.file)
        return {row[3][6] for row in records(server.file.read_text(), "RRSIG SOA")}

    server, source = rig("", ""), tmp_path / "source"
    source.write_text(zone_text())
    (server.directory / "keys").mkdir()
    (server.directory / "keys/policy.toml").write_text('keys = "split"\n')
    for _ in range(2):
        old = sign_later()
        server.reload()
    (tmp_path / "ds").write_text(run("ds", server.file).stdout)
    command(run, server, "roll", "example", "--ds-seen", tmp_path / "ds")
    command(run, server, "roll", "example")
    assert [sign_later() for _ in range(3)] == [old] * 3
    server.reload()
    assert sign_later() != old


FAULTS = {
    "config": lambda keys: (keys / "policy.toml").write_text('zsk-lifetme = "90d"'),
    "syntax": lambda keys: (keys / "Kexample.+013+00001.key").write_text("example. IN DNSK"),
    "key-state": lambda keys: (keys / "example.state.json").write_text("{"),
    "keys-unusable": lambda keys: (keys / "policy.toml").unlink() or (keys / "policy.toml").mkdir(),
    "private-key-missing": shutil.rmtree,
}


@pytest.mark.parametrize("code", FAULTS)
def test_a_fault_in_the_key_directory_stops_no_renewal_update_or_edit(rig, caplog, code):
    server = rig("", SIGN)
    keys = server.directory / "keys"
    (keys / "policy.toml").write_text('validity = "30d"')
    later(server, DAY)
    shutil.copytree(keys, server.directory / "backup")
    FAULTS[code](keys)
    assert verified(later(server, 28 * DAY), now=server.now + 20 * DAY).ok
    assert rejections(server) == {code} and f"{code}: " in caplog.text
    if keys.exists():
        server.now += 90 * DAY
        server.configure(SIGN)
    assert server.update("add new 60 A 192.0.2.1") == "NOERROR" and not server.reload("edited A 192.0.2.2")
    assert is_valid(server) and server.data("new") and server.data("edited")
    shutil.rmtree(keys, ignore_errors=True)
    shutil.copytree(server.directory / "backup", keys)
    later(server, 60)
    assert not rejections(server)


def test_a_typo_in_the_name_of_the_key_directory_stops_no_renewal(rig):
    server = rig("", SIGN)
    keys = records(server.zone().to_text(), "DNSKEY")
    server.commit.set_rules(
        replace(
            server.commit.rules,
            config=structs.replace(server.commit.rules.config, keys=server.directory / "kyes"),
        )
    )
    assert records(later(server, 13 * DAY), "DNSKEY") == keys
    assert verified(server.zone().to_text(), now=server.now + 5 * DAY).ok


def test_a_lost_public_key_file_stops_no_renewal_after_a_restart(rig):
    server = rig("", SIGN)
    next((server.directory / "keys").glob("*.key")).write_text("")
    server.now += 13 * DAY
    server.configure(SIGN)
    assert verified(later(server, 0), now=server.now + 5 * DAY).ok


def test_two_servers_that_share_a_key_directory_do_not_outbid_each_other(rig):
    first = rig("", SIGN)
    servers = [first, on_new_state(rig, first)]
    serials = [[Zone.from_text(later(server, 60)).serial for server in servers] for _ in range(4)]
    assert serials[1] == serials[-1]


def test_an_unsigned_zone_that_was_stored_without_a_history_gets_one(rig):
    server = rig("", GRANT)
    server.update("add new 60 A 192.0.2.1")
    shutil.rmtree(server.directory / "keys")
    primary.check_stored(server.commit, may_withdraw=True)
    assert on_new_state(rig, server, GRANT).zone().serial == 3


def test_a_server_on_a_new_state_directory_signs_under_the_last_good_policy(rig):
    server = rig("", SIGN)
    (server.directory / "keys/policy.toml").write_text('validity = "30d"')
    later(server, 1)
    FAULTS["config"](server.directory / "keys")
    server = on_new_state(rig, server)
    assert verified(server.zone().to_text(), now=NOW + 20 * DAY).ok and rejections(server) == {"config"}


@pytest.mark.parametrize("error", [YEAR, 3 * HOUR, -YEAR])
@pytest.mark.parametrize("restarts", [False, True])
def test_signatures_from_a_wrong_clock_are_replaced_once_it_is_right(rig, monkeypatch, error, restarts):
    monkeypatch.setattr(primary, "_SETTLED_AFTER", -(10**12))
    server = rig("", SIGN)
    later(server, error)
    server.update("add new 60 A 192.0.2.1")
    server.now = NOW
    assert not is_valid(server)
    server.configure(SIGN) if restarts else later(server, 0)
    assert is_valid(server)


def test_a_rejected_edit_shows_in_the_status_and_the_metric_until_the_file_is_fixed(rig, run):
    server = rig("", SIGN)
    assert server.reload("www A 192.0.2") == ["syntax"]
    later(server, DAY)
    assert rejections(server) == {"syntax"} and "192.0.2" in command(run, server, "status", "example", expect=1).stdout
    server.reload("")
    assert not rejections(server) and command(run, server, "status", "example")
