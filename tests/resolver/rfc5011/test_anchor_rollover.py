"""RFC 5011, under a moved clock."""

import dataclasses
import json

import dns.dnssec
import dns.rdata
import dns.rrset
import pytest

from rootward import BogusError, Error, Key
from support.hierarchy import DAY, NOW, dnskeys
from support.internet import ROOT, Internet, ask, gist, zone

OLD, NEW, THIRD = (Key.generate(".", "ED25519", role="ksk") for _ in range(3))


def revoked(key):
    return dataclasses.replace(key, timing={**key.timing, "Revoke": NOW - DAY})


def standby(key):
    return dataclasses.replace(key, timing={**key.timing, "Activate": NOW + 999 * DAY})


class Root:
    def __init__(self, directory, anchors=(OLD,)):
        self.net, self.directory, self.anchors = Internet(), directory, [key.ds() for key in anchors]
        self.restart()

    def restart(self):
        self.resolver = self.net.resolver(anchors=self.anchors, state=self.directory)

    def on_day(self, day, *keys):
        """The security of an answer, once the root is signed with these keys."""
        self.net.now = NOW + day * DAY
        self.net.serve(ROOT, zone(".", keys=keys, now=self.net.now))
        try:
            return self.resolver.lookup_blocking("ns.").security
        except BogusError:
            return "bogus"

    def states(self):
        points = json.loads((self.directory / "trust-anchors.json").read_text())["points"]
        return {int(key["ds"].split()[0]): key["state"] for key in points[-1]["keys"]}


def test_a_rollover_runs_to_its_end_with_restarts_on_the_way(tmp_path):
    root = Root(tmp_path)
    assert root.on_day(0, OLD) == root.on_day(1, OLD, standby(NEW)) == "secure"
    assert root.states() == {OLD.tag: "valid", NEW.tag: "pending"}
    root.restart()
    assert root.on_day(30, OLD, standby(NEW)) == "secure"
    assert root.states()[NEW.tag] == "pending"
    assert root.on_day(31, OLD, standby(NEW)) == "secure"
    root.restart()
    assert root.on_day(32, revoked(OLD), NEW) == root.on_day(70, NEW) == "secure"
    assert root.states() == {OLD.tag: "revoked", NEW.tag: "valid"}
    root.restart()
    assert (root.on_day(71, NEW), root.on_day(72, OLD)) == ("secure", "bogus")


def test_a_new_key_is_not_trusted_during_its_hold_down_nor_just_because_that_has_passed(tmp_path):
    root = Root(tmp_path)
    root.on_day(0, OLD, NEW)
    assert root.on_day(29, NEW) == root.on_day(40, NEW) == "bogus"


def test_the_hold_down_starts_again_if_the_key_goes_away(tmp_path):
    root = Root(tmp_path)
    for day, keys in ((0, [OLD, NEW]), (20, [OLD]), (21, [OLD, NEW]), (40, [OLD, NEW])):
        root.on_day(day, *keys)
    assert root.states()[NEW.tag] == "pending"


def test_the_hold_down_starts_again_if_the_key_that_brought_it_is_revoked(tmp_path):
    root = Root(tmp_path, [OLD, THIRD])
    root.on_day(0, OLD, standby(THIRD), standby(NEW))
    root.on_day(31, revoked(OLD), THIRD, standby(NEW))
    assert root.states() == {OLD.tag: "revoked", THIRD.tag: "valid", NEW.tag: "pending"}


def test_a_key_that_goes_missing_is_still_an_anchor(tmp_path):
    root = Root(tmp_path, [OLD, NEW])
    root.on_day(0, OLD)
    assert root.states()[NEW.tag] == "missing"
    assert root.on_day(99, NEW) == "secure"


def test_a_key_that_stays_missing_for_a_year_is_no_anchor_until_it_has_been_held_down_again(tmp_path):
    root = Root(tmp_path, [OLD, NEW])
    assert [root.on_day(day, key) for day, key in ((0, OLD), (365, OLD), (367, NEW))] == ["secure", "secure", "bogus"]
    root.restart()
    assert (root.on_day(368, NEW), root.states()[NEW.tag]) == ("bogus", "removed")
    assert root.on_day(369, OLD, NEW) == root.on_day(400, OLD, NEW) == root.on_day(401, NEW) == "secure"


def test_a_zones_last_anchor_does_not_expire(tmp_path):
    root = Root(tmp_path, [OLD, NEW])
    root.on_day(0, OLD)
    root.on_day(1, revoked(OLD), THIRD)
    assert (root.on_day(400, THIRD), root.on_day(401, NEW)) == ("bogus", "secure")


@pytest.mark.parametrize("is_followed", [True, False])
@pytest.mark.parametrize(("rdtype", "flags"), [("DNSKEY", "RD"), ("DNSKEY", "RD CD"), ("ANY", "RD")])
def test_a_revocation_counts_whoever_asked_for_the_keys(tmp_path, is_followed, rdtype, flags):
    net, revoking = Internet(), Internet()
    revoking.serve(ROOT, zone(".", keys=[revoked(OLD), NEW]))
    keys = ask(revoking.resolver(anchors=[]), ".", "DNSKEY").answer
    net.serve(ROOT, zone(".", "a A 192.0.2.1", keys=[OLD]))
    resolver = net.resolver(anchors=[OLD.ds(), NEW.ds()], state=tmp_path if is_followed else None)
    assert gist(ask(resolver, "ns.")) == "NOERROR AD 192.0.2.9"
    net.hooks.append(lambda _, response: setattr(response, "answer", keys))
    ask(resolver, ".", rdtype, flags)
    net.hooks.clear()
    assert gist(ask(resolver, "a.")) == gist(ask(resolver, "ns.")) == "SERVFAIL"


def test_a_revoked_key_signs_nothing_when_an_older_key_set_comes_back(tmp_path):
    root = Root(tmp_path, [OLD, NEW])
    root.on_day(0, revoked(OLD), NEW)
    root.net.hooks.append(lambda _, response: keep_signatures_of(OLD, response))
    assert root.on_day(1, OLD, NEW) == "bogus"


def keep_signatures_of(key, response):
    for rrset in response.answer:
        if rrset.covers.name == "A":
            rrset.difference_update(dns.rrset.from_rdata_list(".", 0, [r for r in rrset if r.key_tag != key.tag]))


@pytest.mark.parametrize("form", ["SHA1", "SHA384", "DNSKEY", "static"])
@pytest.mark.filterwarnings("ignore:.*revoked")
def test_a_revocation_holds_however_the_key_is_named(tmp_path, form):
    Root(tmp_path, [OLD, NEW]).on_day(0, revoked(OLD), NEW)
    dnskey = dnskeys(".", OLD.dnskey)[0]
    if form == "static":
        anchor = f'trust-anchors {{ . static-ds {OLD.tag} 15 2 "{OLD.ds().split()[-1]}"; }};'
    elif form == "DNSKEY":
        anchor = f". DNSKEY {dnskey}"
    else:
        anchor = f". DS {dns.dnssec.make_ds('.', dnskey, form, policy=dns.dnssec.allow_all_policy)}"
    root = Root(tmp_path)
    root.anchors = [anchor, NEW.ds()]
    root.restart()
    assert (root.on_day(1, OLD), root.on_day(2, NEW)) == ("bogus", "secure")


def test_a_zone_cannot_make_the_resolver_track_any_number_of_keys(tmp_path):
    root = Root(tmp_path)
    root.on_day(0, OLD, *(standby(Key.generate(".", "ED25519", role="ksk")) for _ in range(30)))
    assert len(json.loads((tmp_path / "trust-anchors.json").read_text())["points"][0]["keys"]) == 16


@pytest.mark.parametrize(
    ("state", "expected"),
    [("0 [  START  ]", "bogus"), ("1 [ ADDPEND ]", "bogus"), ("3 [ MISSING ]", "secure"), ("4 [ REVOKED ]", "bogus")],
)
@pytest.mark.filterwarnings("ignore:.*revoked")
def test_unbounds_file_is_read_with_its_states(tmp_path, state, expected):
    lines = [
        f". 86400 IN DNSKEY {dnskeys('.', key.dnskey)[0]} ;{{id = {key.tag} (ksk)}} ;;state={words} ;;count=0"
        for key, words in ((OLD, "2 [  VALID  ]"), (NEW, state))
    ]
    root = Root(tmp_path)
    root.anchors = ["\n".join(["; autotrust trust anchor file", ";;id: . 1", *lines])]
    root.restart()
    assert root.on_day(0, NEW) == expected


@pytest.mark.filterwarnings("ignore:.*revoked")
def test_a_key_that_one_source_lists_as_revoked_is_no_anchor_from_another(tmp_path):
    root = Root(tmp_path, [OLD, NEW])
    root.anchors.append(f". IN DNSKEY {dnskeys('.', OLD.dnskey)[0]} ;;state=4 [ REVOKED ]")
    root.restart()
    assert (root.on_day(0, OLD), root.on_day(1, NEW)) == ("bogus", "secure")


def test_a_worker_takes_in_a_revocation_without_waiting_for_its_refresh(tmp_path):
    idle = Root(tmp_path, [OLD, NEW])
    assert idle.on_day(0, OLD) == "secure"
    Root(tmp_path, [OLD, NEW]).on_day(0, revoked(OLD), NEW)
    idle.resolver._engine.catch_up_with_workers()
    assert idle.on_day(0, OLD) == "bogus"


def test_only_a_key_itself_can_revoke_it(tmp_path):
    root = Root(tmp_path, [OLD, NEW])
    root.on_day(0, OLD, dataclasses.replace(revoked(NEW), secret=None))
    assert root.states()[NEW.tag] == "missing"


def test_a_zone_whose_anchors_are_all_revoked_is_insecure(tmp_path):
    assert Root(tmp_path).on_day(0, revoked(OLD), NEW) == "insecure"


def test_other_anchors_start_afresh_but_a_revocation_holds(tmp_path):
    Root(tmp_path, [OLD, NEW]).on_day(0, revoked(OLD), NEW)
    root = Root(tmp_path, [OLD, THIRD])
    assert [root.on_day(day, key) for day, key in enumerate([NEW, OLD, THIRD], 1)] == ["bogus", "bogus", "secure"]


def test_a_static_anchor_is_not_followed(tmp_path):
    root = Root(tmp_path)
    root.anchors = [f'trust-anchors {{ . static-ds {OLD.tag} 15 2 "{OLD.ds().split()[-1]}"; }};']
    root.restart()
    assert [root.on_day(day, *keys) for day, keys in ((0, [OLD, NEW]), (31, [OLD, NEW]), (32, [NEW]))][-1] == "bogus"
    assert not list(tmp_path.iterdir())


def test_a_write_that_fails_leaves_the_old_state_and_is_tried_again(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    root = Root(tmp_path)
    root.on_day(0, OLD, NEW)
    with monkeypatch.context() as patch:
        patch.setattr("os.fsync", full)
        assert root.on_day(31, OLD, NEW) == "secure"
    assert root.states()[NEW.tag] == "pending"
    assert root.on_day(32, NEW) == "secure"
    assert root.states()[NEW.tag] == "valid"


@pytest.mark.parametrize(("text", "words"), [("{", "truncated"), ('{"version": 3}', "version 3")])
def test_state_that_cannot_be_read_is_an_error_and_is_left_alone(tmp_path, text, words):
    (tmp_path / "trust-anchors.json").write_text(text)
    with pytest.raises(Error, match=words):
        Root(tmp_path)
    assert (tmp_path / "trust-anchors.json").read_text() == text


def test_state_of_version_1_opens(tmp_path):
    old, new = (key.ds().partition(" DS ")[2] for key in (OLD, NEW))
    keys = [{"ds": old, "state": "valid"}, {"ds": new, "state": "pending", "until": NOW, "vouchers": [old]}]
    state = {"version": 1, "points": [{"zone": ".", "configured": [old], "keys": keys}]}
    (tmp_path / "trust-anchors.json").write_text(json.dumps(state))
    root = Root(tmp_path)
    assert root.on_day(0, OLD, NEW) == root.on_day(1, NEW) == "secure"


def test_a_state_file_that_goes_missing_takes_no_anchor_from_a_running_resolver(tmp_path):
    root = Root(tmp_path)
    for day, keys in ((0, [OLD, NEW]), (31, [OLD, NEW]), (32, [revoked(OLD), NEW])):
        root.on_day(day, *keys)
    (tmp_path / "trust-anchors.json").unlink()
    assert root.on_day(33, NEW) == "secure"
    assert root.states() == {OLD.tag: "revoked", NEW.tag: "valid"}


def test_a_revocation_that_another_worker_stored_holds_even_if_the_refresh_fails(tmp_path):
    def lose_first_keys(_, response):
        if response.question[0].rdtype.name == "DNSKEY":
            idle.net.hooks.clear()
            raise ConnectionRefusedError

    idle = Root(tmp_path, [OLD, NEW])
    Root(tmp_path, [OLD, NEW]).on_day(0, revoked(OLD), NEW)
    idle.net.hooks.append(lose_first_keys)
    assert idle.on_day(1, OLD) == "bogus"


def test_an_anchor_with_a_sha1_digest_still_counts_once_another_key_is_trusted(tmp_path):
    root = Root(tmp_path)
    dnskey = dns.rdata.from_wire("IN", "DNSKEY", wire := OLD.dnskey.to_wire(), 0, len(wire))
    root.anchors = [f". DS {dns.dnssec.make_ds('.', dnskey, 'SHA1', policy=dns.dnssec.allow_all_policy)}"]
    root.restart()
    assert [root.on_day(day, OLD, standby(NEW)) for day in (0, 31)] == ["secure"] * 2
    assert root.states() == {OLD.tag: "valid", NEW.tag: "valid"}
