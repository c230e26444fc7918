"""The pre-publication check, on each way by which a version reaches a server."""

import signal

import pytest
from msgspec import structs

from rootward import Zone, sign_zone
from rootward.keymgr.key_directory import KeyDirectory
from rootward.wire import times
from support.commands import daemon, metrics_of, rootward
from support.serving import GRANT, write_config
from support.signing import APEX, DAY, HOUR, KEY, NOW, new_key, records, signed_text, zone_of
from support.zones import zone_text

SIGN = f"sign = true\n{GRANT}"
TRANSFERS = 'allow-transfer = ["127.0.0.1"]\n'
HOSTS = "".join(f"h{number} A 192.0.2.1\n" for number in range(20))
KSK, ZSK = new_key(role="ksk"), new_key(role="zsk")


def command(run, server, *words):
    return run(*words, "--keys", server.directory / "keys", "--now", times.format_timestamp(server.now))


def report_ds(run, server, text):
    (server.directory / "ds").write_text(text)
    command(run, server, "roll", "example", "--ds-seen", server.directory / "ds")


def is_signed(server):
    return bool(records(server.zone().to_text(), "RRSIG"))


def load(server, text):
    server.file.write_text(text)
    return server.reload()


def test_turning_signing_off_waits_until_the_ds_has_left_the_parent_and_the_caches(rig, run):
    server, off = rig("", SIGN), f"sign = false\n{GRANT}"
    server.now += DAY
    server.commit.signer.renew()
    report_ds(run, server, run("ds", next(server.directory.glob("keys/*.key"))).stdout)
    assert is_signed(rig("", f'keys = "{server.directory / "keys"}"\n{off}'))
    report_ds(run, server, "")
    signed = []
    for wait in (0, DAY, 3 * HOUR):
        server.now += wait
        assert not server.configure(off)
        signed.append(is_signed(server))
    assert signed == [True, True, False]


@pytest.mark.parametrize(("policy", "stays_signed"), [("", True), ("parent = false", False)])
def test_a_ds_that_was_safe_to_submit_is_taken_to_be_out(rig, policy, stays_signed):
    server = rig("", SIGN)
    (server.directory / "keys/policy.toml").write_text(policy)
    server.now += DAY
    server.configure("sign = false")
    assert is_signed(server) == stays_signed


def test_a_key_directory_that_has_gone_does_not_let_a_zone_go_unsigned(rig):
    server = rig("", SIGN)
    (server.directory / "keys").rename(server.directory / "away")
    server.configure("sign = false")
    assert is_signed(server)


def test_the_unsigned_file_is_not_served_in_place_of_the_output_of_sign(rig, run):
    server = rig("", "")
    report = command(run, server, "sign", server.file)
    report_ds(run, server, report.stdout)
    fresh = rig("", f'keys = "{server.directory / "keys"}"')
    assert (fresh.reload(), fresh.zone()) == (["ds-still-out"], None)
    assert "ds-still-out" in server.reload() and server.data("ns") == []


def test_a_trial_of_sign_does_not_stop_a_zone_that_is_live_unsigned(rig, run):
    server = rig("", "")
    command(run, server, "sign", server.file)
    server.now += DAY
    assert not server.reload("new A 192.0.2.9") and server.data("new")


def test_a_file_that_has_asked_for_its_ds_to_be_deleted_may_go_unsigned(rig):
    server = rig("", "")
    load(server, signed_text("@ CDS 0 0 0 00"))
    assert not server.reload("") and not is_signed(server)


@pytest.mark.parametrize("record", ["*.any 60 NS ns.test.", "old 60 DNAME test."])
@pytest.mark.parametrize("sign", ["true", "false"])
def test_what_a_secondary_would_refuse_is_rejected_where_there_may_be_one(rig, record, sign):
    body, settings = "below.old A 192.0.2.1\n", f"sign = {sign}\n{GRANT}"
    server = rig(body, TRANSFERS + settings)
    assert server.update(f"add {record}") == "REFUSED" and server.reload(body + record)[0].startswith("refused-")
    for lenient in (settings, f"{TRANSFERS}suit-secondaries = false\n{settings}"):
        assert rig(body, lenient).update(f"add {record}") == "NOERROR"


def test_a_zone_that_already_has_such_content_can_still_be_edited(rig):
    server = rig("*.any NS ns.test.", SIGN)
    server.configure(TRANSFERS + SIGN)
    assert not server.reload("*.any NS ns.test.\nnew A 192.0.2.9") and server.data("new")


def test_verify_rejects_a_signed_file_that_is_cut_short(rig):
    server, whole = rig("", "verify = true"), signed_text(HOSTS)
    assert not load(server, whole)
    assert "denial-chain-broken" in load(server, whole[: whole.index("\nns.example.") + 1])
    assert server.zone().to_text() == whole


@pytest.mark.parametrize("verifies", [True, False])
def test_a_standby_signer_with_other_keys_is_rejected_under_verify_and_else_reported(rig, caplog, verifies):
    server = rig("", f"verify = {str(verifies).lower()}")
    load(server, signed_text())
    failures = load(server, signed_text(keys=[new_key()]))
    assert ("entry-key-replaced" in failures, "entry-key-replaced" in caplog.text) == (verifies, True)


def test_a_missed_zsk_rollover_is_taken_before_the_last_version_expires(rig):
    server = rig("", "verify = true")
    load(server, signed_text(keys=[KSK, ZSK]))
    rolled = signed_text(keys=[KSK, new_key(role="zsk")])
    assert "key-used-early" in load(server, rolled)
    server.now += 8 * DAY
    assert "key-used-early" in load(server, rolled)
    server.now += 4 * DAY
    assert not load(server, rolled)


def test_an_old_output_of_sign_is_rejected_once_its_key_has_been_replaced(rig, run, tmp_path):
    def sign_and_load():
        server.now += DAY
        command(run, server, "sign", tmp_path / "source", "--output", server.file)
        assert not server.reload()
        return server.file.read_text()

    server = rig("", "")
    (tmp_path / "source").write_text(zone_text())
    (server.directory / "keys").mkdir()
    (server.directory / "keys/policy.toml").write_text('keys = "split"')
    old = [sign_and_load(), sign_and_load()][-1]
    command(run, server, "roll", "example")
    assert [len(records(sign_and_load(), "DNSKEY")) for _ in range(4)][-1] == 2
    assert "key-used-early" in load(server, old)


def test_a_secondary_signer_that_becomes_a_primary_on_a_new_state_directory_does_not_go_unsigned(rig, run):
    signer = rig("", SIGN)
    directory = KeyDirectory(signer.directory / "keys", APEX)
    report_ds(run, signer, run("ds", next(directory.path.glob("*.key"))).stdout)
    with directory.amending() as history:
        history.served = structs.replace(history.served, is_secondary=True)
    promoted = rig("", f'keys = "{directory.path}"')
    assert promoted.reload() == ["ds-still-out"]


def test_a_signed_file_must_fit_the_ds_that_was_seen(rig, run):
    server = rig("", "")
    KEY.save(server.directory / "keys")
    command(run, server, "sign", server.file)
    report_ds(run, server, KEY.ds())
    assert (load(server, signed_text()), load(server, signed_text(keys=[new_key()]))) == ([], ["ds-mismatch"])


@pytest.mark.parametrize("sign", ["true", "false"])
@pytest.mark.parametrize("refuses", [True, False])
def test_a_zone_that_shrinks_earns_a_warning_and_can_be_refused(rig, caplog, sign, refuses):
    settings = f"sign = {sign}\nrefuse-shrink = {str(refuses).lower()}\n{GRANT}"
    server = rig(HOSTS, settings)
    assert not server.reload(HOSTS.partition("h18")[0]) and "zone-shrank" not in caplog.text
    assert server.reload("") == ["zone-shrank"] * refuses and "zone-shrank" in caplog.text
    outcome = rig(HOSTS, settings).update(*(f"delete h{number}" for number in range(10)))
    assert outcome == ("REFUSED" if refuses else "NOERROR")


@pytest.mark.parametrize("way", ["file", "update", "signed elsewhere"])
def test_an_soa_that_outlasts_the_signatures_earns_a_warning(rig, caplog, way):
    server, text = rig("", "" if way == "signed elsewhere" else SIGN), zone_text().replace("1209600", "5w")
    assert "soa-outlasts" not in caplog.text
    if way == "update":
        server.update("add @ 3600 SOA ns h 2 7200 3600 3024000 300")
    else:
        load(server, text if way == "file" else sign_zone(Zone.from_text(text), [KEY], now=NOW).to_text())
    assert "soa-outlasts-signatures" in caplog.text


def test_a_zone_that_is_signed_elsewhere_is_judged_again_as_time_passes(rig, caplog):
    server, said = rig("", ""), []
    load(server, signed_text())
    for day in (1, 12, 15, -1):
        caplog.clear()
        server.now = NOW + day * DAY
        assert server.commit.watch() <= 600
        said += [record.message.partition(":")[0] for record in caplog.records]
    assert said == ["signature-expires-soon", "signature-expired", "signature-not-yet-valid"]


def test_each_kind_of_rejection_shows_in_a_metric_and_in_the_status(tmp_path):
    sign_zone(zone_of(), [KEY], now=NOW).to_file(tmp_path / "example.zone")
    (tmp_path / "other").write_text(zone_text("", "other."))
    (tmp_path / "new").write_text("(")
    config = write_config(tmp_path, "".join(f'[[zone]]\nfile = "{n}"\n' for n in ("example.zone", "other", "new")))
    with daemon("serve", "--config", config, "--metrics=127.0.0.1:0") as server:
        (tmp_path / "other").unlink()
        status = ["status", "other", "--state", tmp_path / "state"]
        assert "serial 1" in rootward(*status).stdout
        config.write_text("zone = 1")
        server.send_signal(signal.SIGHUP)
        server.said("reloaded")
        metrics = metrics_of(server)
        assert "No such file" in rootward(*status, expect=1).stdout
    assert metrics['rootward_zone_held_back{cause="version-unusable",zone="other."}'] == 1
    assert metrics[f'rootward_zone_held_back{{cause="syntax",zone="{tmp_path / "new"}"}}'] == 1
    assert (metrics["rootward_config_rejected"], metrics['rootward_zone_signatures_valid{zone="example."}']) == (1, 0)


def test_check_reads_every_policy_whatever_is_wrong_with_other_files(run, tmp_path):
    (tmp_path / "example.zone").write_text(zone_text())
    (tmp_path / "keys").mkdir()
    (tmp_path / "keys/policy.toml").write_text('zsk-lifetme = "90d"')
    config = write_config(tmp_path, '[[zone]]\nfile = "missing"\n[[zone]]\nfile = "example.zone"\nsign = true')
    said = run("serve", "--config", config, "--check", expect=2).stderr
    assert "missing: No such file" in said and "write zsk-lifetime" in said


def test_a_file_that_ends_inside_a_record_earns_a_warning(rig, caplog):
    server = rig("x A 192.0.2.10")
    server.file.write_text(zone_text() + "x A 192.0.2.1")
    assert server.reload() == []
    assert "file-cut-short" in caplog.text
