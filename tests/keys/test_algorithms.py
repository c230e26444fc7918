"""The files in vectors/ are the examples of RFC 5702 §6, RFC 6605 §6 and RFC 8080 §6.

RFC 8080's RRSIG records are left out: as printed, they lack the algorithm field.
"""

import base64
from pathlib import Path

import dns.dnssec
import dns.rdata
import pytest
from cryptography.hazmat.primitives.asymmetric import dsa, mldsa

from rootward import BogusError, Key
from rootward.dnssec.signatures import KeySet, matches, verifier_for
from rootward.keys import ds, policy
from rootward.keys.algorithms import UnusableKey
from rootward.wire import names
from rootward.wire.records import Dnskey, Ds, Rrsig
from rootward.wire.rrset import RRset
from support.signing import APEX, KEY, NOW, new_key, signature_by

VECTORS = Path(__file__).parent / "vectors"
SIGNING = [5, 7, 8, 10, 13, 14, 15, 16, 18]
RFC4034_KEY = Dnskey(
    256,
    3,
    5,
    base64.b64decode(
        "AQOeiiR0GOMYkDshWoSKz9XzfwJr1AYtsmx3TGkJaNXVbfi/2pHm822aJ5iI9BMzNXxeYCmZDRD99WYwYqUSdjMmmAphXdvx"
        "egXd/M5+X7OrzKBaMbCVdFLUUh6DhweJBjEVv5f2wwjM9XzcnOf+EPbtG9DMBmADjFDc2w/rljwvFw=="
    ),
)


def vector(name):
    """The key, and the example's other records by type."""
    rows = [line.split(None, 4) for line in (VECTORS / f"{name}.records").read_text().splitlines()]
    records = {rtype: dns.rdata.from_text("IN", rtype, text).to_wire() for _, _, _, rtype, text in rows}
    return Key.from_file(VECTORS / f"{name}.key"), records


def www(records):
    return RRset(names.from_text("www.example.net."), 1, 3600, (records["A"],))


def rsa_key(bits, exponent=65537, algorithm=8):
    written = exponent.to_bytes((exponent.bit_length() + 7) // 8)
    return Dnskey(256, 3, algorithm, bytes([len(written)]) + written + (1 << bits - 1 | 1).to_bytes((bits + 7) // 8))


@pytest.mark.parametrize("name", sorted(path.stem for path in VECTORS.glob("*.key")))
def test_the_private_keys_of_the_rfcs_give_their_public_keys_and_tags(name):
    key, _ = vector(name)
    assert key.private_key().public_key == key.dnskey.public_key
    assert key.tag == int(name.partition("-")[2])


@pytest.mark.parametrize("name", ["rfc5702-9033", "rfc5702-3740", "rfc6605-55648", "rfc6605-10771"])
def test_the_signatures_of_the_rfcs_verify_for_their_data_only(name):
    key, records = vector(name)
    keys, rrsig = KeySet(key.owner, [key.dnskey]), Rrsig.from_wire(records["RRSIG"])
    assert keys.check(www(records), rrsig, rrsig.inception) == key.dnskey
    with pytest.raises(BogusError, match="does not match"):
        keys.check(www({"A": bytes(4)}), rrsig, rrsig.inception)


@pytest.mark.parametrize("name", ["rfc5702-9033", "rfc5702-3740"])
def test_rsa_makes_the_very_signatures_of_rfc_5702(name):
    key, records = vector(name)
    rrsig = Rrsig.from_wire(records["RRSIG"])
    assert signature_by(key, www(records), rrsig.inception, rrsig.expiration) == records["RRSIG"]


@pytest.mark.parametrize("name", sorted(path.stem for path in VECTORS.glob("rfc[68]*.key")))
def test_ds_records_are_those_of_rfc_6605_and_8080(name):
    key, records = vector(name)
    expected = Ds.from_wire(records["DS"])
    assert ds.make_ds(key.owner, key.dnskey, expected.digest_type) == expected


@pytest.mark.parametrize(
    ("kind", "digest"),
    [
        (1, "2BB183AF5F22588179A53B0A98631FAD1A292118"),
        (2, "D4B7D520E7BB5F0F67674A0CCEB1E3E0614B93C4F9E99B8383F6A1E4469DA50A"),
    ],
)
def test_ds_records_are_those_of_rfc_4034_and_4509_in_any_case(kind, digest):
    owner = names.from_text("DSKEY.example.com.")
    assert ds.make_ds(owner, RFC4034_KEY, kind) == Ds(60485, 5, kind, bytes.fromhex(digest))


def test_a_ds_matches_only_its_own_key_at_its_own_name():
    record = ds.make_ds(APEX, KEY.dnskey)
    assert ds.ds_matches(record, APEX, KEY.dnskey)
    assert not ds.ds_matches(record, b"\5other\0", KEY.dnskey)
    assert not ds.ds_matches(record, APEX, new_key().dnskey)
    assert not ds.ds_matches(Ds(record.key_tag, 13, 99, record.digest), APEX, KEY.dnskey)


@pytest.mark.parametrize("algorithm", [1, *SIGNING])
def test_tag_and_ds_of_a_new_key_agree_with_dnspython(algorithm):
    key = new_key(algorithm)
    wire = key.dnskey.to_wire()
    theirs = dns.rdata.from_wire("IN", "DNSKEY", wire, 0, len(wire))
    assert key.tag == dns.dnssec.key_id(theirs)
    for number, digest in {1: "SHA1", 2: "SHA256", 4: "SHA384"}.items():
        expected = dns.dnssec.make_ds("example.", theirs, digest, policy=dns.dnssec.allow_all_policy)
        assert dns.rdata.from_text("IN", "DS", key.ds(number).removeprefix("example. IN DS ")) == expected


@pytest.mark.parametrize("algorithm", SIGNING)
def test_a_damaged_signature_never_verifies(algorithm):
    key = new_key(algorithm)
    verify, good = verifier_for(key.dnskey), key.private_key().sign(b"data")
    assert matches(verify, good, b"data")
    for bad in (b"", good[:-1], good + b"\0", bytes(len(good)), good[:9] + bytes([good[9] ^ 1]) + good[10:]):
        assert not matches(verify, bad, b"data")


def test_ml_dsa_44_is_pure_with_an_empty_context():
    key = new_key(18)
    signature = key.private_key().sign(b"data")
    mldsa.MLDSA44PublicKey.from_public_bytes(key.dnskey.public_key).verify(signature, b"data")
    assert (len(key.dnskey.public_key), len(signature)) == (1312, 2420)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("algorithm", [3, 6])
def test_dsa_signatures_by_dnspython_verify_and_ours_have_1024_bits(algorithm):
    private = dsa.generate_private_key(1024)
    theirs = dns.dnssec.make_dnskey(private.public_key(), algorithm)
    rrset = dns.rrset.from_text("example.", 60, "IN", "A", "192.0.2.1")
    rrsig = dns.dnssec.sign(rrset, private, rrset.name, theirs, NOW, NOW + 1, policy=dns.dnssec.allow_all_policy)
    key = Dnskey.from_wire(theirs.to_wire())
    keys, signature = KeySet(APEX, [key]), Rrsig.from_wire(rrsig.to_wire())
    assert keys.check(RRset(APEX, 1, 60, (rrset[0].to_wire(),)), signature, NOW) == key
    with pytest.raises(BogusError):
        keys.check(RRset(APEX, 1, 60, (bytes(4),)), signature, NOW)
    with pytest.raises(UnusableKey, match="1,024 bits"):
        Key.generate("example.", algorithm, bits=512)


@pytest.mark.parametrize("algorithm", [1, 3, *SIGNING])
@pytest.mark.parametrize("material", [b"", b"\0", b"\1\1", b"\xff" * 7])
def test_a_malformed_public_key_is_unusable_and_can_still_be_described(algorithm, material):
    key = Dnskey(256, 3, algorithm, material)
    with pytest.raises(UnusableKey):
        verifier_for(key)
    assert policy.describe_algorithm(key)


def test_rsa_limits_are_exact_and_named():
    assert not matches(verifier_for(rsa_key(4096, 2**64 - 1)), b"\1", b"data")
    with pytest.raises(UnusableKey, match="rsa-modulus"):
        verifier_for(rsa_key(4097))
    with pytest.raises(UnusableKey, match="rsa-exponent"):
        verifier_for(rsa_key(2048, 2**64 + 1))


def test_an_rsa_exponent_may_have_a_three_byte_length():
    key = new_key(8)
    long_form = Dnskey(256, 3, 8, b"\0\0" + key.dnskey.public_key)
    assert matches(verifier_for(long_form), key.private_key().sign(b"data"), b"data")


@pytest.mark.parametrize("bits", [0, 1023, 4097])
def test_rsa_keys_of_other_sizes_are_not_made(bits):
    with pytest.raises(UnusableKey, match="1,024 bits"):
        Key.generate("example.", "RSASHA256", bits=bits)


@pytest.mark.parametrize(
    ("name", "algorithms", "allows_512_bits"),
    [
        ("current", {8, 10, 13, 14, 15, 16, 18}, False),
        ("sha1", {5, 7, 8, 10, 13, 14, 15, 16, 18}, False),
        ("historic", {1, 3, 5, 6, 7, 8, 10, 13, 14, 15, 16, 18}, True),
    ],
)
def test_each_policy_allows_its_algorithms_and_sizes(name, algorithms, allows_512_bits):
    chosen = policy.named(name)
    assert {number for number in range(256) if chosen.allows(rsa_key(2048, algorithm=number))} == algorithms
    assert chosen.allows(rsa_key(512)) == allows_512_bits
    assert not chosen.allows(rsa_key(504))


def test_an_unknown_policy_is_refused_with_the_choices():
    with pytest.raises(ValueError, match="current, sha1, historic"):
        policy.named("lax")
