"""Rollovers while serving, and DS confirmation."""

import asyncio
import contextlib
import json
import signal
import time
from dataclasses import replace

import dns.flags
import dns.message
import dns.query

import rootward
from rootward.server.zones import events, traffic
from support import commands, internet, peers
from support.commands import daemon, metrics_of, wait_until
from support.hierarchy import key_of
from support.serving import GRANT, transferred
from support.signing import DAY, new_key, records, verified
from support.tree import tree
from support.zones import zone_text

SIGN = f"sign = true\n{GRANT}"


def roll(server, *options, expect=0):
    stamp = time.strftime("%Y%m%d%H%M%S", time.gmtime(server.now))
    return commands.rootward(
        "roll", "example", "--keys", server.directory / "keys", "--now", stamp, *options, expect=expect
    )


def later(server, seconds):
    server.now += seconds
    server.commit.signer.renew()
    return server.zone().to_text()


def test_an_update_with_a_long_ttl_lengthens_the_wait_across_a_restart(rig):
    server = rig("", SIGN)
    (server.directory / "keys/policy.toml").write_text('keys = "split"')
    for _ in range(2):
        later(server, DAY)
    server.update("add new 259200 A 192.0.2.9")
    roll(server)
    counts = []
    for _ in range(6):
        counts.append(len(records(text := later(server, DAY), "DNSKEY")))
        assert verified(text, now=server.now).ok and records(text, "CDS") and not server.configure(SIGN)
    assert counts == [3, 3, 3, 3, 3, 2]


def test_an_edit_keeps_the_cds_and_an_update_cannot_touch_it(rig):
    server = rig("", SIGN)
    cds = records(later(server, DAY), "CDS")
    server.reload("new A 192.0.2.9")
    assert (server.update("delete @ CDS"), server.data("new")) == ("REFUSED", ["192.0.2.9"])
    assert records(server.zone().to_text(), "CDS") == cds != []


def test_signing_cannot_be_switched_off_under_a_ds_but_can_be_rolled_off_and_on(rig, tmp_path, caplog):
    server = rig("", SIGN)
    (ds := tmp_path / "ds").write_text(f"example. DS {' '.join(records(later(server, DAY), 'CDS')[0][3])}")
    roll(server, "--ds-seen", ds)
    assert not server.configure("sign = false") and verified(server.zone().to_text(), now=server.now).ok
    assert "ds-still-out" in caplog.text and not server.configure(SIGN)
    roll(server, "--off")
    later(server, 60)
    ds.write_text("")
    roll(server, "--ds-seen", ds)
    assert not records(later(server, 2 * DAY), "RRSIG") and server.update("add new 60 A 192.0.2.9") == "NOERROR"
    roll(server, "--on")
    assert not server.reload() and verified(server.zone().to_text(), now=server.now).ok and server.data("new")


def test_a_version_that_is_rejected_shows_in_the_log_and_in_a_metric(tmp_path):
    (file := tmp_path / "example.zone").write_text(zone_text())
    with daemon(
        "serve", file, "--sign", "--state", tmp_path, "--metrics", "127.0.0.1:0", "--allow-transfer", "127.0.0.1"
    ) as server:
        before, metric = (
            transferred(server.port).to_text(),
            'rootward_zone_held_back{cause="ds-mismatch",zone="example."}',
        )
        for ds, is_held in ((new_key().ds(), True), ("", False)):
            (tmp_path / "ds").write_text(ds)
            commands.rootward(
                "roll", "example", "--keys", tmp_path / "keys", "--ds-seen", tmp_path / "ds", expect=int(is_held)
            )
            file.write_text(zone_text("new A 192.0.2.9"))
            server.send_signal(signal.SIGHUP)
            server.said("reloaded")
            assert (metric in metrics_of(server), transferred(server.port).to_text() == before) == (is_held, is_held)
        assert "ds-mismatch" in server.log


def test_the_ds_step_waits_for_every_server_of_the_parent(tmp_path):
    (file := tmp_path / "example.zone").write_text(zone_text())
    ds = commands.rootward("sign", file).stdout
    for name, body in (("new", ds), ("old", "")):
        internet.zone(".", f"example. NS ns.example.\n{body}").to_file(tmp_path / name)
    with contextlib.ExitStack() as stack:
        ports = {
            name: stack.enter_context(daemon("serve", tmp_path / name)).port
            for name in ("new", "old", "example.zone.signed")
        }
        for others, cause in (
            (ports["old"], "do not all have"),
            (peers.free_port(), "did not answer"),
            (ports["example.zone.signed"], "does not answer for the parent"),
            (ports["new"], None),
        ):
            (tmp_path / "keys/policy.toml").write_text(
                f'parent-servers = ["127.0.0.1:{ports["new"]}", "127.0.0.1:{others}"]'
            )
            said = commands.rootward("sign", file).stderr
            (key,) = json.loads(commands.rootward("status", "example", "--json", cwd=tmp_path).stdout)["keys"]
            assert (cause in said, key["ds"]) == (True, "hidden") if cause else key["ds"] == "everywhere"


def test_the_parents_servers_are_found_from_the_root(tmp_path):
    key_of("secure.test.", "ECDSAP256SHA256").save(tmp_path / "keys")
    (file := tmp_path / "zone").write_text(zone_text(origin="secure.test."))
    commands.rootward("sign", file)
    with tree(tmp_path) as net:
        (tmp_path / "keys/policy.toml").write_text(
            f'root-hints = "../root.hints"\nanchors = ["../root.ds"]\nupstream-port = {net.port}'
        )
        assert "DS propagated" in commands.rootward("roll", "secure.test", "--check-parent", cwd=tmp_path).stdout


def test_unbound_keeps_validating_through_a_ksk_and_an_algorithm_rollover(tmp_path):
    top, bottom = map(peers.usable, ("127.0.0.2", "127.0.0.3"))
    port, keys, root = peers.free_port(top, bottom), tmp_path / "keys", tmp_path / "root.zone"
    keys.mkdir()
    (keys / "policy.toml").write_text(
        'keys = "split"\nvalidity = "60"\nrefresh = "8"\ndnskey-ttl = 2\n'
        "propagation = 1\nparent-propagation = 1\nmargin = 1\n"
        f'parent-servers = ["{top}:{port}"]'
    )
    (file := tmp_path / "example.zone").write_text(
        f"$ORIGIN example.\n$TTL 3\n@ SOA ns h 1 9 9 99 2\n@ NS ns\nns A {bottom}\n* A 192.0.2.1\n"
    )

    def publish(ds):
        text = f"$TTL 2\n. SOA ns. h. 1 9 9 99 1\n. NS ns.\nns. A {top}\n"
        text += f"example. NS ns.example.\nns.example. A {bottom}\n{ds}"
        rootward.sign_zone(rootward.Zone.from_text(text, "."), [key_of(".")]).to_file(root)
        return ds

    def served(rdtype):
        answer = dns.query.tcp(dns.message.make_query("example.", rdtype), bottom, 60, port).answer
        return sorted(map(str, answer[0])) if answer else []

    ds = publish(commands.rootward("sign", file).stdout)
    with (
        daemon("serve", root, listen=[f"{top}:{port}"]) as parent,
        daemon("serve", file, "--sign", "--state", tmp_path, listen=[f"{bottom}:{port}"]),
        peers.unbound({".": (top, port), "example.": (bottom, port)}, [key_of(".").ds()]) as unbound,
    ):

        def is_done():
            nonlocal ds, asked
            if (cds := "".join(f"example. DS {record}\n" for record in served("CDS"))) and cds != ds:
                ds = publish(cds)
                parent.send_signal(signal.SIGHUP)
            asked += 1
            response = dns.query.tcp(
                dns.message.make_query(f"h{asked % 40}.example.", "A", want_dnssec=True),
                unbound.address,
                60,
                unbound.port,
            )
            assert response.flags & dns.flags.AD and response.answer, response
            return len(now := served("DNSKEY")) == 2 and now != before

        asked = 0
        for flags, kept in ((["--role", "ksk"], 1), (["--algorithm", "ED25519"], 0)):
            before = served("DNSKEY")
            commands.rootward("roll", "example", "--keys", keys, *flags)
            wait_until(is_done, 120)
            assert len(set(before) & set(served("DNSKEY"))) == kept
        end = time.monotonic() + 4
        wait_until(lambda: is_done() and time.monotonic() > end)


def test_a_mistaken_ds_lets_no_signature_expire(rig, tmp_path, caplog):
    server = rig("", SIGN)
    (tmp_path / "ds").write_text(new_key().ds())
    roll(server, "--ds-seen", tmp_path / "ds", expect=1)
    later(server, DAY)
    assert server.commit.metadata().key_fault == "ds-mismatch"
    assert verified(later(server, 9 * DAY), now=server.now + 10 * DAY).ok and "ds-mismatch" in caplog.text


def test_a_warning_that_lasts_is_not_logged_at_each_review(rig, caplog):
    server = rig("", SIGN)
    (server.directory / "keys/policy.toml").write_text(f'parent-servers = ["127.0.0.1:{peers.free_port()}"]')
    counts = [later(server, wait) and caplog.text.count("parent-unclear") for wait in (3600, 3600, DAY)]
    assert counts == [1, 1, 2]


def test_an_offline_ksk_serves_through_renewals_updates_and_a_zsk_rollover(rig, tmp_path):
    server = rig("", f"sign = false\n{GRANT}")
    keys, stamp = server.directory / "keys", time.strftime("%Y%m%d%H%M%S", time.gmtime(server.now))
    replace(ksk := new_key(role="ksk"), secret=None).save(keys)
    ksk.save(tmp_path / "vault")
    (keys / "policy.toml").write_text('zsk-lifetime = "20d"')
    (file := tmp_path / "example.zone").write_text(zone_text())
    commands.rootward("offline", "request", file, "--keys", keys, "--now", stamp, "-f", tmp_path / "request")
    commands.rootward("offline", "sign", "request", "--keys", "vault", "-f", "answer", cwd=tmp_path)
    commands.rootward("offline", "import", tmp_path / "answer", "--keys", keys, "--now", stamp)
    assert not server.configure(SIGN)
    for day in range(15):
        assert verified(later(server, 2 * DAY), now=server.now + DAY).ok
        assert server.update(f"add h{day} 60 A 192.0.2.9") == "NOERROR"
    assert len(list(keys.glob("archive/*.key"))) == 1


def test_a_refusal_that_lasts_is_not_logged_at_each_retry(rig, caplog, monkeypatch):
    async def retry():
        task = asyncio.create_task(zone_events._repeat(renew))
        while len(tries) < 3:
            await asyncio.sleep(0)
        task.cancel()

    async def renew():
        tries.append(None)
        raise OSError("No space left on device")

    server, tries = rig("", SIGN), []
    zone_events = events.ZoneEvents(server.commit, traffic.Traffic(), lambda: None)
    for name in ("_PAUSE", "_RETRY_AFTER_FAILURE"):
        monkeypatch.setattr(events, name, 0)
    asyncio.run(retry())
    assert caplog.text.count("stays") == 1


def test_a_secondary_that_signs_rolls_its_keys_and_turns_dnssec_off(tmp_path):
    def served():
        return len(records(transferred(signer.port).to_text(), "DNSKEY"))

    (keys := tmp_path / "keys").mkdir()
    (keys / "policy.toml").write_text(
        "parent = false\ndnskey-ttl = 0\nmargin = 0\npropagation = 0\nparent-propagation = 0\nds-ttl = 0\n"
        'validity = "60"\nrefresh = "4"'
    )
    (file := tmp_path / "example.zone").write_text("$ORIGIN example.\n$TTL 1\n@ SOA ns h 1 9 9 99 1\n@ NS ns.test.\n")
    with daemon("serve", file, "--state", tmp_path / "primary", "--allow-transfer", "127.0.0.1") as primary:
        (toml := tmp_path / "signer.toml").write_text(
            f'[[zone]]\nname = "example"\nprimaries = ["127.0.0.1:{primary.port}"]\nsign = true\nkeys = "keys"\n'
            'allow-transfer = ["127.0.0.1"]'
        )
        with daemon("serve", "--config", toml, "--state", tmp_path / "signer") as signer:
            signer.said("took serial")
            for flags, words, count in (([], "withdraw key", 1), (["--off"], "serve the zone unsigned", 0)):
                commands.rootward("roll", "example", "--keys", keys, *flags)
                signer.said(words)
                assert served() == count
