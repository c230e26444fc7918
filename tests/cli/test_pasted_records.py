"""DS and DNSKEY records, as people save them. The key and its DS are the example of RFC 8080 §6.1."""

import io
import json
import sys
from pathlib import Path

import pytest

import rootward
from rootward.dnssec import anchors, pasted
from rootward.wire import names, rtypes
from support.operator import finding_codes

KEY = "257 3 15 l02Woi0iS8Aa25FQkUd9RMzZHJpBoRQwAQEX1SxZJA4="
OTHER_KEY = "257 3 15 zPnZ/QwEe7S8C5SPz2OfS5RR40ATk2/rYnE9xHIEijs="
ZSK = "256 3 15 zPnZ/QwEe7S8C5SPz2OfS5RR40ATk2/rYnE9xHIEijs="
DIGEST = "3AA5AB37EFCE57F737FC1627013FEE07BDF241BD10F3B1964AB55C78E79A304B"
OTHER_DIGEST = "401781B934E392DE492EC77AE2E15D70F6575A1C0BC59C5275C04EBE80C6614C"
RRSIG = "{rtype} 15 2 3600 20300101000000 20260101000000 3613 example.com. AQID"
FULL = """$ dig {name} {rtype}

; <<>> DiG 9.18 <<>> {name} {rtype}
;; ->>HEADER<<- opcode: QUERY, status: NOERROR, id: 1
;; QUESTION SECTION:
;{name}.\t\tIN\t{rtype}

;; ANSWER SECTION:
{name}.\t3600\tIN\t{rtype}\t{data}

;; SERVER: 127.0.0.1#53(127.0.0.1) (UDP)
"""
NAMED = [FULL, "# the zone's key\n{name} {rtype} {data}", "{name} has {rtype} record {data}\n"]
NAMED += [
    "    {name}. IN {rtype} {data}\n",
    "Using domain server:\nName: ::1\nAddress: ::1#53\nAliases: \n\n{name} has {rtype} record {data}\n",
    "$ dig @::1 -p 53 +short {name}. {rtype}\n{data}\n",
    "$ORIGIN {name}.\n{data}\n",
]
OWNERLESS = ["{data}\n", "  {data}\r\n", f"{{data}}\n{RRSIG}\n", "{head} (\n\t{tail} ) ; KSK\n"]
OWNERLESS += ["3600 IN {rtype} {data}\n", "IN {rtype} {data}\n", "{data} from server ::1 in 0 ms.\n"]


def saved(form, name, rtype, data):
    head, _, tail = data.rpartition(" ")
    Path("saved").write_text(form.format(name=name, rtype=rtype, data=data, head=head, tail=tail))
    return "saved"


def digests(done):
    return [line.split()[-1].upper() for line in done.stdout.splitlines()]


@pytest.mark.parametrize("form", NAMED)
def test_ds_reads_records_that_name_their_zone(run, form):
    assert digests(run("ds", saved(form, "example.com", "DNSKEY", KEY))) == [DIGEST]


@pytest.mark.parametrize("form", [*OWNERLESS, "@ IN DNSKEY {data}"])
def test_ds_takes_a_missing_owner_from_origin_and_never_guesses_it(run, form):
    path = saved(form, "", "DNSKEY", KEY)
    done = run("ds", path, "--origin", "example.com")
    assert (digests(done), done.stderr) == ([DIGEST], "")
    assert "--origin" in run("ds", path, expect=1).stderr


@pytest.mark.parametrize("name", ["keys.txt", "root.key"])
def test_ds_gives_every_key_signing_key_of_a_file(run, name):
    Path(name).write_text("".join(f"example.com. DNSKEY {key}\n" for key in (KEY, OTHER_KEY, ZSK)))
    assert sorted(digests(run("ds", name))) == [DIGEST, OTHER_DIGEST]


def test_ds_reads_a_pipe(run, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(KEY.encode())))
    assert digests(run("ds", "-", "--origin", "example.com")) == [DIGEST]


def test_ds_says_that_a_ds_is_not_a_key(run):
    path = saved(FULL, "example.com", "DS", f"3613 15 2 {DIGEST}")
    assert "only DS records" in run("ds", path, expect=1).stderr


@pytest.mark.parametrize("form", NAMED + OWNERLESS)
def test_an_anchor_and_the_parents_ds_may_be_in_any_form(op, form):
    op.sign()
    ds = op.run("ds", "example.zone.signed").stdout.partition(" DS ")[2].strip()
    key = next(Path("keys").glob("*.key")).read_text().partition(" DNSKEY ")[2].strip()
    for rtype, data, code in (("DNSKEY", KEY, 1), ("DNSKEY", key, 0), ("DS", f"1 15 2 {DIGEST}", 1), ("DS", ds, 0)):
        op("verify", "example.zone.signed", "--anchor", saved(form, "example", rtype, data), expect=code)
    op.roll("--ds-seen", "saved")
    assert "has been seen at the parent" in op("sign", "example.zone").stderr


def test_a_ds_whose_numbers_could_start_a_dnskey_is_a_ds():
    assert [rrset.rtype for rrset in pasted.read(f"257 3 2 {DIGEST[:56]} {DIGEST[56:]}", "-", b"\0")] == [rtypes.DS]


def test_an_anchor_without_an_owner_is_refused_where_no_zone_is_named():
    with pytest.raises(rootward.Error, match="which zone"):
        rootward.verify_proof(b"", "example", "A", anchors=[KEY])


def owners(path):
    return [names.to_text(anchor.zone) for anchor in anchors.read_files([Path(path)], 0)]


@pytest.mark.parametrize("form", OWNERLESS)
def test_an_anchors_owner_is_stated_after_its_file_and_never_guessed(run, form):
    Path(saved(form, "", "DS", f"3613 15 2 {DIGEST}")).rename("example.com")
    assert owners("example.com#Example.org") == ["example.org."]
    assert owners("example.com#.") == ["."]
    printed = run("recursor", "--check", "--anchor", "example.com", expect=1).stderr
    assert "`ZONE." in printed and "FILE#ZONE" in printed


def test_an_anchor_at_the_origin_is_the_roots_unless_a_zone_is_stated(run):
    saved("@ {rtype} {data}", "", "DS", f"3613 15 2 {DIGEST}")
    assert owners("saved") == ["."]
    assert owners("saved#example.org") == ["example.org."]


def test_a_configuration_states_the_owner_in_the_same_way(run):
    Path("etc").mkdir()
    Path("etc/key").write_text(KEY)
    Path("etc/recursor.toml").write_text('anchors = ["key#example.com"]')
    run("recursor", "--check", "--config", "etc/recursor.toml")


def test_a_stated_owner_must_be_that_of_every_anchor(run):
    saved(FULL, "example.com", "DNSKEY", KEY)
    with pytest.raises(rootward.Error, match=r"of example\.org\., but has one of example\.com\."):
        owners("saved#example.org")


def test_a_file_may_have_a_hash_in_its_name(run):
    Path(saved(FULL, "example.com", "DNSKEY", KEY)).rename("saved#1")
    assert owners("saved#1") == ["example.com."]


@pytest.mark.parametrize(
    "arguments",
    ["+short a.example b.example", "+short +search a.b", "+short $ZONE", "+short mx", "+short -f a.txt", "a.example"],
)
def test_a_command_that_may_mean_another_name_gives_no_owner(arguments):
    with pytest.raises(rootward.Error, match="which zone"):
        anchors.from_texts([f"$ dig +short c.example DNSKEY\n{KEY}\n$ dig {arguments} DNSKEY\n{OTHER_KEY}"])


def test_the_roots_own_records_need_no_owner():
    short = [record.partition(" DS ")[2] for record in anchors.ROOT_ANCHORS]
    assert anchors.from_texts(["\n".join([*short, ZSK])]) == anchors.from_texts(None)
    for text in (ZSK, "\n".join([*short, KEY])):
        with pytest.raises(rootward.Error, match="which zone"):
            anchors.from_texts([text])


def test_a_number_under_an_origin_is_an_owner():
    (rrset,) = pasted.read(f"$ORIGIN in-addr.arpa.\n10 IN DNSKEY {KEY}", "-", None)
    assert names.to_text(rrset.owner) == "10.in-addr.arpa."


def test_nslookups_output_is_read():
    text = f"Server:\t::1\nAddress:\t::1#53\n\nNon-authoritative answer:\nexample.com\trdata_48 = {KEY}\n"
    assert anchors.from_texts([text]) == anchors.from_texts([f"example.com. DS 3613 15 2 {DIGEST}"])


def test_a_comment_that_is_never_closed_does_not_hide_anchors():
    block = f'trust-anchors {{ example.com. static-ds 3613 15 2 "{DIGEST}"; }};\n'
    with pytest.raises(rootward.Error, match="not closed"):
        anchors.from_texts([f"{block}/* {block}"])


def test_an_empty_file_after_a_ds_may_be_a_failed_export(op):
    def warns():
        Path("empty").touch()
        return "ds-file-empty" in finding_codes(json.loads(op.roll("--ds-seen", "empty", "--json", expect=None).stdout))

    op.sign()
    assert not warns()
    op.settle()
    assert warns()
    op.saw()
    op.roll("--off")
    assert not warns()
