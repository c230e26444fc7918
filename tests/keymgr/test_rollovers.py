"""Rollovers from cron: `roll`, `status`, the policy file, and the state beside the keys."""

import asyncio
import json
import os
import random
import shutil
import subprocess
from pathlib import Path

import pytest

import rootward
from rootward.keymgr import clock
from support import commands, internet, manual
from support.operator import KEYS, SIGNED, finding_codes
from support.signing import DAY, HOUR, NOW, STAMP, dnskey_line, new_key, records, verified
from support.zones import zone_text

SPLIT = 'keys = "split"\n'


def test_the_cds_appears_once_the_unsigned_zone_has_left_the_caches(op):
    (ds,) = op.sign()["ds"]
    op.sign(after=2 * HOUR)
    assert not op.cds and not finding_codes(op.status())
    op.sign(after=HOUR)
    assert op.cds.split()[3:] == ds.split()[2:] and len(records(op.text, "CDNSKEY")) == 1
    assert finding_codes(op.status()) == {"ds-change-wanted"} and ds in op.status()["findings"][0]["fix"]
    op("status", "example", "--strict", expect=1)
    op.saw()
    assert [(key["role"], key["dnskey"], key["signatures"], key["ds"]) for key in op.status()["keys"]] == [
        ("CSK", *["everywhere"] * 3)
    ]
    assert "There is nothing for you to do" in op("status", "example", "--strict").stdout


def test_a_zsk_is_prepublished_and_each_wait_runs_from_the_ttl_that_was_really_published(op):
    op.policy(SPLIT + 'dnskey-ttl = "1d"')
    Path("example.zone").write_text(zone_text("www 3d A 192.0.2.80"))
    op.settle()
    (old,) = op.signers("A")
    op.policy(SPLIT + 'dnskey-ttl = "60"')
    Path("example.zone").write_text(zone_text("www 60 A 192.0.2.80"))
    op.roll("--role", "zsk")
    for wait, keys, is_old in (
        (0, 3, True),
        (DAY + HOUR + 299, 3, True),
        (1, 3, False),
        (2 * DAY - 1, 3, False),
        (1, 2, False),
    ):
        op.sign(after=wait)
        assert (len(op.keys), op.signers("A") == {old}) == (keys, is_old)
    op.sign(after=DAY)
    assert [path.name[-9:-4] for path in (KEYS / "archive").glob("*.key")] == [f"{old:05}"]
    assert [path.stat().st_mode & 0o777 for path in (KEYS / "archive").glob("*.private")] == [0o600]


def test_the_old_key_stays_until_its_ds_is_seen_to_have_gone_however_long_that_takes(op):
    op.policy('ds-ttl = "1h"')
    op.settle()
    old = op.cds
    op.roll()
    for _ in range(3):
        report = op.sign(after=400 * DAY)
    assert len(op.keys) == 2 and op.cds != old and op.run("ds", SIGNED).stdout.split() == report["ds"][0].split()
    assert op.status()["timeline"][-1]["awaits_parent"] and finding_codes(op.status()) == {"ds-change-wanted"}
    for seen in (old, old + op.cds, op.cds):
        assert len(op.keys) == 2
        op.saw(seen)
        op.sign(after=3 * HOUR - 1)
    assert len(op.keys) == 2
    op.sign(after=1)
    assert len(op.keys) == 1 and not op.status()["timeline"]


def test_a_dry_run_shows_the_schedule_and_changes_nothing(op):
    op.settle()
    before = {path: path.read_bytes() for path in KEYS.iterdir()}
    events = json.loads(op.roll("--algorithm", "ED25519", "--dry-run", "--json").stdout)["timeline"]
    assert [event["what"].split()[0] for event in events] == ["publish", "sign", "submit", "sign", "withdraw"]
    assert (
        events[2]["when"] == "2026-01-13T02:05:00+00:00"
        and {path: path.read_bytes() for path in KEYS.iterdir()} == before
    )


def test_an_algorithm_that_was_chosen_lasts_until_the_policy_changes(op):
    op.policy('algorithm = "ECDSAP256SHA256"\nksk-lifetime = "20d"')
    op.settle(rounds=2)
    op.roll("--algorithm", "ED25519")
    op.settle(rounds=17)
    assert op.keys == ["257/15"] and len(list((KEYS / "archive").glob("*.key"))) == 2
    op.policy('algorithm = "ECDSAP384SHA384"\n' + SPLIT)
    op.settle()
    assert op.keys == ["256/14", "257/14"]


def test_nsec3_waits_until_an_algorithm_that_predates_it_has_gone(op):
    op.sign("-a", "RSASHA1", "--algorithm-policy", "sha1")
    op.policy('algorithm = 13\ndenial = "nsec3"')
    op.sign(after=DAY)
    assert len(op.keys) == 2 and records(op.text, "NSEC")
    op.settle()
    assert op.keys == ["257/13"] and records(op.text, "NSEC3") and not records(op.text, "NSEC")
    op.policy('denial = "nsec"')
    op.sign()
    assert records(op.text, "NSEC") and not records(op.text, "NSEC3")


def test_dnssec_goes_off_only_after_the_ds_and_comes_on_again_with_a_new_key(op):
    op.settle()
    old = op.cds
    op.roll("--off")
    op.sign()
    op.sign(after=9 * DAY)
    assert [row[3] for kind in ("CDS", "CDNSKEY") for row in records(op.text, kind)] == [
        ["0", "0", "0", "00"],
        ["0", "3", "0", "AA=="],
    ]
    op.settle(rounds=3)
    assert (
        {row[2] for row in records(op.text)} == {"SOA", "NS", "A"} and not list(KEYS.glob("K*")) and op.status()["ok"]
    )
    op.roll("--on")
    op.settle(rounds=2)
    assert op.keys == ["257/13"] and op.cds not in ("", old)


def test_an_emergency_roll_signs_with_both_keys_at_once_and_leaves_out_the_margins(op):
    op.policy(SPLIT)
    op.settle()
    op.roll("--role", "zsk", "--emergency")
    op.sign()
    assert len(op.signers("A")) == 2
    op.sign(after=HOUR + 300)
    assert (len(op.signers("A")), len(op.keys)) == (1, 2)
    op.roll("--emergency")
    op.sign()
    op.sign(after=HOUR + 300)
    assert finding_codes(op.status(expect=1)) == {"ds-change-wanted"}


def test_an_rfc_5011_follower_is_carried_over_to_the_new_key(op, tmp_path):
    async def transport(query, address, port, *, tcp):
        return rootward.Authority([rootward.Zone.from_file(SIGNED)]).handle(query, tcp=tcp)

    op.policy("trust-anchor = true\nparent = false")
    anchors, seen = op.sign()["ds"], set()
    op.roll()
    follower = rootward.Resolver(
        anchors=anchors, stub={"example": ["192.0.2.1"]}, state=tmp_path, transport=transport, clock=lambda: op.now
    )
    for _ in range(35):
        op.sign(after=2 * DAY)
        seen.add(tuple(op.keys))
        assert asyncio.run(follower.lookup("www.example")).security == "secure"
    assert seen == {("257/13", "257/13"), ("257/13", "385/13"), ("257/13",)} and op.keys == ["257/13"]


def test_three_years_of_late_runs_and_a_slow_parent_never_give_a_caching_resolver_a_bogus_answer(op):
    chance, net, parents, due = random.Random(5), internet.Internet(), {}, None
    policy = SPLIT + 'zsk-lifetime = "60d"\nksk-lifetime = "250d"\ndnskey-ttl = "2d"\nds-ttl = "1d"\n'
    rollovers = {200: ["--algorithm", "ED25519"], 500: ["--emergency"], 700: ["--off"], 760: ["--on"]}
    Path("example.zone").write_text(zone_text("".join(f"h{n} {n + 1}0h A 192.0.2.1\n" for n in range(6))))
    resolver, ds, next_run, securities = net.resolver(), "", 0, []
    for step in range(3 * 365 * 2):
        day, net.now = step // 2, NOW + step * DAY // 2
        op.now = net.now
        if step >= next_run:
            op.policy(policy + f'denial = "{"nsec3" if day // 150 % 2 else "nsec"}"')
            for when in [when for when in rollovers if when <= day]:
                op.roll(*rollovers.pop(when))
            op.sign()
            net.serve(internet.CHILD, rootward.Zone.from_file(SIGNED))
            next_run = step + chance.choice([1, 2, 2, 5, 8])
        if records(op.text, "CDS") and op.cds != ds and due is None:
            due = step + chance.randrange(1, 40), op.cds
        if due and step >= due[0]:
            ds, due = due[1], None
            op.saw(ds.replace(" 3600 ", " 86400 "))
        if (ds, day // 20) not in parents:
            body = f"example. NS ns.example.\nns.example. A {internet.CHILD}\n{ds.replace(' 3600 ', ' 86400 ')}"
            parents[ds, day // 20] = internet.zone(".", body, now=net.now)
        net.serve(internet.ROOT, parents[ds, day // 20])
        securities += [asyncio.run(resolver.lookup(f"h{chance.randrange(8)}.example")).security for _ in range(2)]
    assert 0.85 < securities.count("secure") / len(securities) < 1 and securities[-1] == "secure"
    assert len(list((KEYS / "archive").glob("*.key"))) > 15


def test_keys_from_bind_are_adopted_without_a_rollover_however_old_they_are(op):
    keys = [new_key(role=role) for role in ("ksk", "zsk")]
    for key in keys:
        key.save(KEYS)
    op.policy('zsk-lifetime = "30d"')
    rootward.sign_zone(rootward.Zone.from_file("example.zone"), keys, now=NOW).to_file(SIGNED)
    op.settle()
    assert (op.signers("DNSKEY"), op.signers("A"), len(op.keys)) == ({keys[0].tag}, {keys[1].tag}, 2)


def test_a_retired_key_does_not_come_back_from_the_zone_file(op):
    (key := new_key()).save(KEYS)
    Path("example.zone").write_text(zone_text(dnskey_line(key.dnskey)))
    op.settle(rounds=2)
    op.roll()
    op.settle()
    assert len(op.keys) == 1 and key.tag not in op.signers("DNSKEY")


def test_another_signers_keys_are_carried_and_its_ds_is_never_asked_away(op):
    other, theirs = new_key(role="zsk"), new_key()
    new_key().save(KEYS)
    Path("example.zone").write_text(zone_text(dnskey_line(other.dnskey)))
    op.settle(rounds=2)
    assert op.keys == ["256/13", "257/13"] and not op.cds and "carried" in op.status()["keys"][1]["doing"]
    Path("example.zone").write_text(zone_text(dnskey_line(other.dnskey) + theirs.ds().replace(" DS ", " CDS ")))
    op.settle(rounds=1)
    op.roll()
    op.settle()
    assert op.keys == ["256/13", "257/13"] and len(op.cds.splitlines()) == 2 and f" {theirs.tag} " in op.cds


@pytest.mark.parametrize(
    ("policy", "words"),
    [
        (
            SPLIT + 'zsk-lifetime = "4h"',
            "14,400 s, but one rollover takes 15,000 s (propagation 300 s + the DNSKEY TTL 3,600 s",
        ),
        ('ksk-lifetime = "30d"\ntrust-anchor = true', "hold-down"),
        ('validity = "2d"\nrefresh = "2d"', "must add up to less than the validity"),
        ('refresh = "5m"', "300 s left"),
        ('algorithm = "RSASHA1"\ndenial = "nsec3"', "predates NSEC3"),
        ('keys = "combined"\nzsk-lifetime = "30d"', "only ksk-lifetime"),
        ('keys = "separate"', 'is none of "combined", "split"'),
        ('root-hints = ""', "root-hints: it is empty"),
        ('ksk-livetime = "30d"', "write ksk-lifetime"),
    ],
)
def test_a_policy_that_cannot_be_kept_is_refused_with_the_arithmetic(op, policy, words):
    op.policy(policy)
    assert words in op("sign", "example.zone", expect=1).stderr and not SIGNED.exists() and not list(KEYS.glob("K*"))


@pytest.mark.parametrize(
    ("options", "expect"),
    [("--role zsk", 1), ("--algorithm RSAMD5", 2), ("--off --emergency", 2), ("--ds-seen example.zone", 1)],
)
def test_a_rollover_that_makes_no_sense_is_refused(op, options, expect):
    op.settle(rounds=1)
    before = (KEYS / "example.state.json").read_bytes()
    op.roll(*options.split(), expect=expect)
    assert (KEYS / "example.state.json").read_bytes() == before


def test_a_clock_that_jumps_cuts_no_wait_short(run, op, monkeypatch):
    op.policy(SPLIT)
    for jump, step in ((0, "sign"), (0, "roll"), (0, "sign"), (30 * DAY, "sign"), (-30 * DAY, "sign"), (0, "sign")):
        monkeypatch.setattr("time.time", lambda jump=jump: NOW + jump)
        monkeypatch.setattr(clock, "boot", lambda jump=jump: ("the same boot", 1000 + jump))
        printed = run(step, "example.zone" if step == "sign" else "example").stderr
        assert not jump or "clock-jumped" in printed
    assert len(op.keys) == 3 and len(op.signers("A")) == 1 and op.status()["timeline"]


def test_a_state_of_a_later_version_is_refused(op):
    op.sign()
    (KEYS / "example.state.json").write_text('{"version": 3}')
    assert finding_codes(op.sign(expect=1)) == {"key-state"}


def test_runs_at_once_make_one_key_and_one_series_of_serials(op):
    command = [*commands.COMMAND, "sign", "example.zone", "--now", STAMP]
    runs = [subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) for _ in range(4)]
    assert len({process.communicate()[0] for process in runs}) == 1 and {process.returncode for process in runs} == {0}
    assert len(list(KEYS.glob("*.private"))) == 1 and rootward.Zone.from_file(SIGNED).serial == 4


class Killed(BaseException):
    pass


def test_a_kill_at_any_change_to_the_files_leaves_a_rollover_that_ends_well(op, monkeypatch, tmp_path):
    def dying(real):
        def call(*arguments, **options):
            left[0] -= 1
            if left[0] < 0:
                raise Killed
            return real(*arguments, **options)

        return call

    op.policy(SPLIT + 'zsk-lifetime = "9d"')
    op.settle(rounds=4)
    left, kills = [1e9], 0
    for name in ("replace", "rename", "link", "unlink", "rmdir"):
        monkeypatch.setattr(os, name, dying(getattr(os, name)))
    for _ in range(3):  # The new key's publication, its first signing, and the old key's archiving.
        op.now += 3 * DAY
        shutil.copytree(tmp_path, before := tmp_path.with_name(f"{tmp_path.name}-{op.now}"))
        for budget in range(100):
            shutil.rmtree(KEYS)
            shutil.copytree(before, tmp_path, dirs_exist_ok=True)
            left[0] = budget
            try:
                op.sign()
                break
            except Killed:
                left[0], kills = 1e9, kills + 1
            op.sign()
            op("verify", SIGNED, "--previous", before / SIGNED)
            assert len(list(KEYS.rglob("K*.private"))) == len(list(KEYS.rglob("K*.key"))) == 3
        left[0] = 1e9
    assert kills > 15 and len(op.keys) == 2 and verified(op.text, now=op.now).ok


def test_the_registrars_fields(op):
    (ds,) = op.sign()["ds"]
    rows = dict(line.split(":") for line in op.run("ds", SIGNED, "--format", "registrar").stdout.strip().splitlines())
    assert [rows[label].split()[0] for label in ("Key tag", "Algorithm", "Digest type", "Digest")] == ds.split()[3:]
    assert [rows["Flags"].strip(), rows["Public key"].strip()] == records(op.text, "DNSKEY")[0][3][::3]


def test_the_manuals_policy_is_valid(op):
    op.policy(manual.blocks("docs/signing/policy.md", "toml")[0])
    op.settle(rounds=1)
    assert op.keys == ["256/15", "257/15"] and op.status()["timeline"]
