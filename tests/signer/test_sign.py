from dataclasses import replace

import pytest

import rootward
from rootward import Key, Zone, ZoneError
from rootward.keys.algorithms import PrivateKey
from support.signing import (
    DAY,
    DENIALS,
    KEY,
    NOW,
    codes,
    dnskey_line,
    hashed,
    new_key,
    records,
    set_span_size,
    signed_text,
    validate_with_dnspython,
    verified,
)
from support.zones import AWKWARD, zone_text

ZONE_CUTS = f"""
Secure NS ns.secure
secure DS 1 13 2 {"00" * 32}
secure A 192.0.2.9
ns.secure A 192.0.2.2
plain.under NS ns.elsewhere.test.
*.wild TXT "x"
moved DNAME elsewhere.test.
hidden.moved A 192.0.2.3
"""


def signers(text, rtype):
    return {int(fields[6]) for *_, fields in records(text, f"RRSIG {rtype}")}


def refusal(*arguments, **options):
    with pytest.raises(ZoneError) as caught:
        signed_text(*arguments, **options)
    return codes(caught.value, "error")


@pytest.mark.parametrize("algorithm", [5, 7, 8, 10, 13, 14, 15, 16])
def test_dnspython_validates_what_each_algorithm_signs(algorithm):
    text = signed_text(AWKWARD, [new_key(algorithm)], algorithm_policy="sha1")
    assert validate_with_dnspython(text) == verified(text).signatures


def test_a_zone_signed_with_ml_dsa_survives_its_text_form():
    key = new_key(18)
    assert verified(signed_text(ZONE_CUTS, [key]), anchors=[key.ds()]).ok


def test_only_the_zones_own_data_is_signed():
    signed = {(owner.lower(), fields[0]) for owner, _, _, fields in records(signed_text(ZONE_CUTS), "RRSIG")}
    assert {entry for entry in signed if entry[1] != "NSEC"} == {
        ("example.", "SOA"),
        ("example.", "NS"),
        ("example.", "DNSKEY"),
        ("ns.example.", "A"),
        ("secure.example.", "DS"),
        ("*.wild.example.", "TXT"),
        ("moved.example.", "DNAME"),
    }


def test_the_nsec_chain_skips_glue_occluded_names_and_empty_non_terminals():
    assert [
        f"{owner.lower()} {' '.join(fields)}" for owner, _, _, fields in records(signed_text(ZONE_CUTS), "NSEC")
    ] == [
        "example. moved.example. NS SOA RRSIG NSEC DNSKEY",
        "moved.example. ns.example. DNAME RRSIG NSEC",
        "ns.example. secure.example. A RRSIG NSEC",
        "secure.example. plain.under.example. NS DS RRSIG NSEC",
        "plain.under.example. *.wild.example. NS RRSIG NSEC",
        "*.wild.example. example. TXT RRSIG NSEC",
    ]


@pytest.mark.parametrize("opt_out", [False, True])
def test_the_nsec3_chain_has_empty_non_terminals_and_opt_out_drops_unsigned_delegations(opt_out):
    expected = {
        "example.": "NS SOA RRSIG DNSKEY NSEC3PARAM",
        "moved.example.": "DNAME RRSIG",
        "ns.example.": "A RRSIG",
        "secure.example.": "NS DS RRSIG",
        "wild.example.": "",
        "*.wild.example.": "TXT RRSIG",
    } | ({} if opt_out else {"under.example.": "", "plain.under.example.": "NS"})
    text = signed_text(ZONE_CUTS, nsec3=True, opt_out=opt_out)
    chain = records(text, "NSEC3")
    assert {row[0].lower(): " ".join(row[3][5:]) for row in chain} == {hashed(n): t for n, t in expected.items()}
    assert {tuple(row[3][:4]) for row in chain} == {("1", str(int(opt_out)), "0", "-")}
    assert records(text, "NSEC3PARAM")[0][3] == ["1", "0", "0", "-"]


@pytest.mark.parametrize(("soa_ttl", "expected"), [(3600, 300), (60, 60)])
@pytest.mark.parametrize("rtype", ["NSEC", "NSEC3"])
def test_denial_ttl_is_the_lesser_of_the_soas_ttl_and_minimum(rtype, soa_ttl, expected):
    zone = Zone.from_text(zone_text().replace("@ SOA", f"@ {soa_ttl} SOA"))
    text = rootward.sign_zone(zone, [KEY], nsec3=rtype == "NSEC3").to_text()
    assert {ttl for _, ttl, _, _ in records(text, rtype)} == {expected}


@pytest.mark.parametrize("denial", DENIALS)
@pytest.mark.parametrize("body", ["@ DNAME elsewhere.test.", f"{hashed('ns.example.')} TXT x", "* NS ns"])
def test_odd_but_legal_zones_sign(body, denial):
    text = signed_text(body, **DENIALS[denial])
    assert validate_with_dnspython(text) == verified(text).signatures


def test_a_signed_input_keeps_its_kind_of_denial_unless_told_otherwise():
    zone = Zone.from_text(signed_text(ZONE_CUTS, nsec3=True))
    assert records(rootward.sign_zone(zone, [KEY]).to_text(), "NSEC3")
    assert "NSEC3" not in rootward.sign_zone(zone, [KEY], nsec3=False).to_text()


def test_the_ksk_signs_keys_and_parent_requests_and_the_zsk_the_rest():
    ksk, zsk = new_key(role="ksk"), new_key(role="zsk")
    text = signed_text(dnskey_line(ksk.dnskey, "CDNSKEY"), [ksk, zsk])
    assert signers(text, "DNSKEY") == signers(text, "CDNSKEY") == {ksk.tag}
    assert signers(text, "SOA") == signers(text, "NSEC") == {zsk.tag}


def test_every_algorithm_signs_every_rrset_whatever_its_keys_roles():
    keys = [new_key(15, "ksk"), new_key(13, "zsk")]
    text = signed_text(keys=keys)
    assert signers(text, "DNSKEY") == signers(text, "A") == {key.tag for key in keys}


def test_key_timing_decides_what_is_published_and_what_signs():
    waiting, retired, gone = new_key(Activate=DAY), new_key(Inactive=-1), new_key(Delete=-1)
    text = signed_text(dnskey_line(gone.dnskey), [KEY, waiting, retired, gone])
    assert len(records(text, "DNSKEY")) == 3
    assert signers(text, "DNSKEY") == signers(text, "A") == {KEY.tag}


@pytest.mark.parametrize("step", [1, -1])
def test_a_revoked_key_signs_only_the_key_set_even_if_its_old_files_remain(step):
    revoked = new_key(Revoke=-1).as_of(NOW)
    old = replace(revoked, dnskey=type(KEY.dnskey)(257, 3, 13, revoked.dnskey.public_key), timing={})
    text = signed_text(keys=[KEY, revoked, old][::step])
    assert (signers(text, "DNSKEY"), signers(text, "SOA")) == ({KEY.tag, revoked.tag}, {KEY.tag})


@pytest.mark.parametrize(
    ("body", "keys", "options", "code"),
    [
        ("", [], {}, "no-signing-key"),
        ("", [Key.generate("other.")], {}, "no-signing-key"),
        ("", [new_key(Inactive=-1)], {}, "no-signing-key"),
        ("", [new_key(Inactive=-1), new_key(role="zsk")], {}, "no-signing-key"),
        ("", [KEY, new_key(15, Activate=DAY)], {}, "no-signing-key"),
        ("", [replace(KEY, secret=None)], {}, "private-key-missing"),
        (dnskey_line(KEY.dnskey), [new_key(role="zsk")], {}, "private-key-missing"),
        ("", [new_key(5)], {}, "algorithm-refused"),
        ("", [new_key(5)], {"nsec3": True, "algorithm_policy": "sha1"}, "algorithm-without-nsec3"),
        ("ns CNAME elsewhere.test.", [KEY], {}, "cname-and-other-data"),
        (rf"big TYPE65280 \# 65450 {'00' * 65450}", [KEY], {}, "file-limit"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "",
)
def test_what_would_not_validate_is_not_signed(body, keys, options, code):
    assert refusal(body, keys, **options) == {code}


def test_a_trusted_key_cannot_be_dropped_for_a_new_one():
    assert refusal(keys=[new_key()], previous=Zone.from_text(signed_text())) == {"private-key-missing"}


def test_holding_a_revoked_key_does_not_make_up_for_the_trusted_one():
    revoked = new_key(Revoke=-1)
    previous = Zone.from_text(signed_text(keys=[KEY, revoked]))
    assert refusal(keys=[revoked, new_key()], previous=previous) == {"private-key-missing"}


def test_nsec3_needs_room_for_a_hash_in_front_of_the_apex():
    def sign(length):
        origin = ("a" * 63 + ".") * 3 + "b" * (length - 194) + "."
        return rootward.sign_zone(Zone.from_text(zone_text(origin=origin)), [Key.generate(origin)], nsec3=True)

    assert sign(222).hashed
    with pytest.raises(ZoneError) as caught:
        sign(223)
    assert codes(caught.value) == {"nsec3-impossible"}


def test_a_faulty_signing_operation_is_caught_before_the_zone_is_given_out(monkeypatch):
    monkeypatch.setattr(Key, "private_key", lambda key: PrivateKey(key.dnskey.public_key, lambda data: bytes(64)))
    assert refusal(keys=[new_key()]) == {"signature-invalid"}


@pytest.mark.parametrize("denial", DENIALS)
@pytest.mark.parametrize(("size", "jobs"), [(1, 1), (2, 1), (3, 1), (7, 1), (2, 2)])
def test_batches_and_processes_do_not_change_the_result(monkeypatch, denial, size, jobs):
    options = {"keys": [new_key(15)], "zonemd": True, **DENIALS[denial]}  # Ed25519 signs deterministically.
    whole = signed_text(AWKWARD, **options)
    damaged = "".join(line for number, line in enumerate(whole.splitlines(True)) if number < 12 or number % 23)
    findings = verified(damaged).findings
    set_span_size(monkeypatch, size)
    assert signed_text(AWKWARD, jobs=jobs, **options) == whole
    assert findings and set(verified(damaged, jobs=jobs).findings) == set(findings)
