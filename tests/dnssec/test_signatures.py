import pytest
from msgspec import structs

from rootward import BogusError, Error
from rootward.dnssec import anchors, nsec3
from rootward.dnssec.signatures import KeySet
from rootward.keys.ds import make_ds
from rootward.wire import names
from rootward.wire.records import Dnskey, Ds, Nsec3Param, Rrsig
from rootward.wire.rrset import RRset
from support.signing import APEX, KEY, NOW, codes, dnskey_line, signature_by

KEYS = KeySet(APEX, [KEY.dnskey])


def mx(owner="www.example.", targets=("a.example.", "b.example."), ttl=60):
    return RRset(names.from_text(owner), 15, ttl, tuple(b"\0\1" + names.from_text(name) for name in targets))


def sign(rrset, inception=NOW, expiration=NOW + 10):
    return Rrsig.from_wire(signature_by(KEY, rrset, inception, expiration))


def verdict(rrset, rrsig, now=NOW, keys=KEYS):
    try:
        keys.check(rrset, rrsig, now)
    except BogusError as error:
        return codes(error).pop()
    return "valid"


def test_case_order_duplicates_and_a_lowered_ttl_do_not_matter():
    assert verdict(mx("WWW.Example.", ("B.example.", "a.EXAMPLE.", "b.example."), 1), sign(mx())) == "valid"


def test_a_wildcards_signature_covers_its_expansions_only():
    rrsig = sign(mx("*.w.example."))
    assert rrsig.labels == 2
    assert verdict(mx("a.b.w.example."), rrsig) == "valid"
    assert verdict(mx("a.v.example."), rrsig) == "signature-invalid"


@pytest.mark.parametrize(
    ("offset", "expected"), [(-1, "signature-not-yet-valid"), (0, "valid"), (10, "valid"), (11, "signature-expired")]
)
@pytest.mark.parametrize("start", [NOW, 2**31 - 5, 2**32 - 5], ids=["today", "2038", "2106"])
def test_the_validity_period_includes_both_ends_in_serial_arithmetic(start, offset, expected):
    assert verdict(mx(), sign(mx(), start, (start + 10) % 2**32), start + offset) == expected


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"signer": b"\5other\0"}, "signer-wrong"),
        ({"signer": b"\7EXAMPLE\0"}, "valid"),
        ({"labels": 3}, "signature-labels"),
        ({"labels": 0}, "signature-labels"),
        ({"key_tag": KEY.tag ^ 1}, "signature-key-unknown"),
        ({"algorithm": 14}, "signature-key-unknown"),
        ({"original_ttl": 61}, "signature-invalid"),
        ({"expiration": NOW + 11}, "signature-invalid"),
    ],
)
def test_each_field_of_a_signature_is_checked(change, expected):
    assert verdict(mx(), structs.replace(sign(mx()), **change)) == expected


def test_a_zone_cannot_sign_for_names_outside_it():
    assert verdict(mx("www.other."), sign(mx("www.other."))) == "signer-wrong"


@pytest.mark.parametrize("change", [{"flags": 1}, {"protocol": 2}])
def test_only_a_zone_key_of_protocol_3_may_verify(change):
    key = structs.replace(KEY.dnskey, **change)
    rrsig = structs.replace(sign(mx()), key_tag=key.tag)
    assert verdict(mx(), rrsig, keys=KeySet(APEX, [key])) == "signature-key-unknown"


@pytest.mark.parametrize(("decoys", "expected"), [(3, "valid"), (4, "key-unusable")])
def test_up_to_four_keys_with_one_tag_are_tried(decoys, expected):
    material = KEY.dnskey.public_key
    rotated = [Dnskey(257, 3, 13, material[2 * n :] + material[: 2 * n]) for n in range(1, decoys + 1)]
    assert {key.tag for key in rotated} == {KEY.tag}
    assert verdict(mx(), sign(mx()), keys=KeySet(APEX, [*rotated, KEY.dnskey])) == expected


@pytest.mark.parametrize(
    ("name", "label"),
    [
        ("example", "0p9mhaveqvm6t7vbl5lop2u3t2rp3tom"),
        ("A.Example", "35mthgpgcu1qg68fab165klnsnk3dpvl"),
        ("*.w.example", "r53bq7cc2uvmubfu5ocmm6pers9tk9en"),
        ("x.y.w.example", "2vptu5timamqttgl4luu9kg21e0aor3s"),
        ("2t7b4g4vsa5smi47k61mv5bv1a22bojr.example", "kohar7mbb8dc2ce8a9qvl8hon4k53uhi"),
    ],
)
def test_nsec3_hashes_are_those_of_rfc_5155_appendix_a(name, label):
    digest = nsec3.hash_name(names.from_text(name), Nsec3Param(1, 0, 12, bytes.fromhex("aabbccdd")))
    assert nsec3.hashed_owner(digest, APEX).lower() == names.from_text(f"{label}.example")
    assert nsec3.hash_in_owner(names.from_text(f"{label.upper()}.EXAMPLE"), APEX) == digest


@pytest.mark.parametrize("owner", [".", "example.", "www.example.", "0" * 32 + ".sub.example."])
def test_only_a_hash_just_below_the_apex_is_a_hashed_owner(owner):
    assert nsec3.hash_in_owner(names.from_text(owner), APEX) is None


@pytest.mark.parametrize(("interval", "covered"), [(b"bd", b"c"), (b"db", b"ae"), (b"cc", b"abde")])
def test_a_record_covers_what_is_strictly_inside_its_interval_and_the_last_wraps(interval, covered):
    assert bytes(value for value in b"abcde" if nsec3.covers(interval[:1], interval[1:], bytes([value]))) == covered


def test_the_default_anchors_are_the_roots_and_an_empty_list_is_none():
    assert [record.key_tag for record in anchors.from_texts(None)[b"\0"]] == [20326, 38696]
    assert anchors.from_texts([]) == {}


def test_a_dnskey_anchor_equals_its_ds():
    assert anchors.from_texts([dnskey_line(KEY.dnskey)]) == anchors.from_texts([KEY.ds()])


def test_text_without_an_anchor_is_refused():
    with pytest.raises(Error) as caught:
        anchors.from_texts(["example. A 192.0.2.1"])
    assert codes(caught.value) == {"anchor-file"}


def test_sha1_digests_count_only_when_no_better_one_is_usable():
    sha1, sha256, unknown, other = Ds(1, 13, 1, b"a"), Ds(1, 13, 2, b"b"), Ds(1, 13, 99, b"c"), Ds(1, 5, 2, b"d")
    assert anchors.strongest([sha1, sha256, unknown], [13]) == [sha256]
    assert anchors.strongest([sha1, unknown, other], [13]) == [sha1]


@pytest.mark.parametrize(("flags", "is_entry"), [(257, True), (256, True), (385, False), (1, False)])
def test_a_revoked_key_or_a_non_zone_key_is_no_secure_entry_point(flags, is_entry):
    key = structs.replace(KEY.dnskey, flags=flags)
    assert anchors.entry_keys(APEX, [make_ds(APEX, key)], [key]) == [key] * is_entry
