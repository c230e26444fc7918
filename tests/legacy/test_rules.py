"""Single requirements of the legacy specifications, each with data that breaks only that one."""

import dns.flags
import dns.rdata
import dns.rrset
import pytest
from msgspec import structs

import rootward
from rootward.legacy.dialects import Dialect
from rootward.legacy.signatures import make
from rootward.signer.settings import Timing
from rootward.wire import message, names, rdata, rtypes
from rootward.wire.records import Ds, Rrsig
from rootward.wire.rrset import RRset
from support.legacy import (
    ADDRESSES,
    DIALECTS,
    World,
    certificate,
    delegation,
    edited,
    gist,
    key,
    key_data,
    lacking,
    plain,
    pubkey,
    query_for,
    served,
    signed,
    summary,
    with_flags,
)
from support.signing import DAY, NOW, codes, records

RFC2065, RFC2535 = DIALECTS
both = pytest.mark.parametrize("dialect", DIALECTS)
WWW = "secure NOERROR 192.0.2.80"
ADDRESS = RRset(names.from_text("www.one.test."), rtypes.A, 3600, (bytes([192, 0, 2, 80]),))


def with_sig(dialect, signed_as=ADDRESS.owner, **fields):
    """A world in which www's address has a SIG with these fields, and a signature that matches them."""
    world, own = World(dialect), key("one.test.", dialect)
    usual = Rrsig.from_wire(make(own, ADDRESS, Timing.choose(NOW), Dialect(dialect)))
    sig = structs.replace(usual, **fields)
    data = sig.signed_fields() + ADDRESS.canonical_form(signed_as, sig.original_ttl)
    text = rdata.to_text(rtypes.SIG, sig.signed_fields() + own.private_key().sign(data))
    rest = lacking(world.zones["one.test."], ("SIG A", "www.one.test.")).to_text()
    world.zones["one.test."] = rootward.Zone.from_text(f"{rest}www.one.test. 60 SIG {text}\n")
    return world


@both
@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({}, WWW),
        ({"original_ttl": 7200}, WWW),
        ({"expiration": NOW}, WWW),
        ({"expiration": NOW - 1}, "bad signature-expired"),
        ({"inception": NOW + 1}, "bad signature-not-yet-valid"),
        ({"inception": NOW + DAY, "expiration": NOW + 1}, "bad signature-not-yet-valid"),
        ({"labels": 4}, "bad signature-labels"),
        ({"labels": 1, "signed_as": b"\1*\4test\0"}, "bad signature-labels"),
        ({"key_tag": 1}, "bad signature-key-unknown"),
        ({"algorithm": 5}, "bad signature-key-unknown"),
        ({"signer": b"\4test\0"}, "bad signer-wrong"),
        ({"type_covered": rtypes.AAAA}, "bad signature-missing"),
    ],
)
def test_a_matching_signature_does_not_excuse_a_wrong_field(dialect, fields, expected):
    assert gist(with_sig(dialect, **fields).resolver(), "www.one.test.") == expected


@both
def test_a_sig_has_its_rrsets_ttl_and_counts_no_wildcard_label(dialect):
    rows = records(signed("example.", dialect).to_text(), "SIG A")
    by_owner = {row[0]: (row[1], row[3][2], row[3][3]) for row in rows}
    assert (by_owner["short.example."], by_owner["*.wild.example."]) == ((60, "2", "60"), (3600, "2", "3600"))


@both
def test_a_sig_of_another_class_covers_nothing(dialect):
    def in_class_chaos(response):
        for at, rrset in enumerate(response.answer):
            if rrset.rdtype == rtypes.SIG and rrset.name.to_text() == "www.one.test.":
                sigs = [dns.rdata.GenericRdata(3, rtypes.SIG, record.to_wire()) for record in rrset]
                response.answer[at] = dns.rrset.from_rdata_list(rrset.name, rrset.ttl, sigs)

    (world := World(dialect)).hook = in_class_chaos
    assert not gist(world.resolver(), "www.one.test.").startswith(("secure", "insecure"))


@pytest.mark.parametrize(("flags", "expected"), [((0x2100, 0x2100), "insecure"), ((0x2100, 0x0100), "bad")])
def test_one_mandatory_key_outweighs_an_experimental_one(flags, expected):
    keys = key("one.test.", RFC2065), key("two.test.", RFC2065)
    world = World(RFC2065)
    world.zones["one.test."] = plain("one.test.")
    anchors = [f"pubkey one.test. {key_data(with_flags(*pair))}" for pair in zip(keys, flags, strict=True)]
    assert gist(world.resolver(*anchors), "www.one.test.").split()[0] == expected


def test_a_question_for_a_key_does_not_follow_a_cname():
    zone = signed("example.", RFC2065, f"alias CNAME www\nwww KEY {key_data(key('k.', RFC2065, 'host'))}")
    assert served(zone, "alias.example.", "KEY") == "NOERROR AD |  | SOA SIG(SOA) NXT SIG(NXT)"


def test_a_zones_key_counts_only_as_its_superzone_has_signed_it():
    world = World(RFC2065)
    own = key_data(key("one.test.", RFC2065))
    world.zones["test."] = edited(world.zones["test."], own, own.replace("256 ", "8448 ", 1))
    world.zones["one.test."] = plain("one.test.")
    assert gist(world.resolver(), "www.one.test.") == "bad signature-invalid"


def test_of_two_chains_to_a_zone_the_shorter_one_gives_its_keys(tmp_path):
    """test. is one step up from the configured key, and two by way of a key file for the root."""
    world, stale = World(RFC2065), key("test.", RFC2065, algorithm="RSASHA1")
    world.zones["."] = signed(
        ".", RFC2065, f"{delegation('test.', RFC2065, is_signed=False)}test. KEY {key_data(stale)}"
    )
    (up := tmp_path / "up").write_text(certificate("one.test.", "test."))
    (cross := tmp_path / "cross").write_text(certificate("one.test.", "."))
    world.keyfiles[ADDRESSES["one.test."]] = [up]
    answer = world.resolver(f"{pubkey('one.test.', RFC2065)}\nkeyfile {cross}").lookup_blocking("ns.test.")
    assert (answer.security, answer.distance) == ("secure", 1)


def with_ds(*records):
    world = World(RFC2535)
    lines = "".join(f"one DS {rdata.to_text(rtypes.DS, record.to_wire())}\n" for record in records)
    world.zones["test."] = signed("test.", RFC2535, delegation("one.test.", RFC2535, is_signed=False) + lines)
    return world


def ds_of(one):
    return Ds.from_wire(rdata.from_words(rtypes.DS, one.ds(1).split()[-4:], None))


@pytest.mark.parametrize("field", [{"key_tag": 1}, {"algorithm": 5}, {"digest": bytes(20)}])
def test_each_field_of_a_ds_must_match_the_key(field):
    right = ds_of(key("one.test.", RFC2535))
    wrong = structs.replace(right, **field)
    assert gist(with_ds(wrong).resolver(), "www.one.test.") == "bad key-not-trusted"
    assert gist(with_ds(wrong, right).resolver(), "www.one.test.") == WWW


def test_a_ds_authenticates_no_key_without_the_zone_flag():
    hostlike = with_flags(key("one.test.", RFC2535), 0)
    world = with_ds(ds_of(hostlike))
    zone = signed("one.test.", RFC2535, f"@ KEY {key_data(hostlike)}\nwww A 192.0.2.80")
    world.zones["one.test."] = zone
    assert gist(world.resolver(), "www.one.test.").startswith("bad")


def test_the_key_that_a_ds_names_must_have_signed_the_key_rrset():
    world, other = World(RFC2535), key("one.test.", RFC2535, algorithm="RSASHA1")
    body = f"@ KEY {key_data(key('one.test.', RFC2535))}\n@ KEY {key_data(other)}\nwww A 192.0.2.80"
    world.zones["one.test."] = rootward.sign_zone(plain("one.test.", body), [other], dialect=RFC2535, now=NOW)
    assert gist(world.resolver(), "www.one.test.") == "bad signature-key-unknown"


def test_a_ds_counts_only_as_the_parent_has_signed_it():
    world, other = World(RFC2535), key("one.test.", RFC2535, algorithm="RSASHA1")
    old, new = (" ".join(one.ds(1).split()[-4:]) for one in (key("one.test.", RFC2535), other))
    world.zones["test."] = edited(world.zones["test."], old, new)
    world.zones["one.test."] = rootward.sign_zone(plain("one.test."), [other], dialect=RFC2535, now=NOW)
    assert gist(world.resolver(), "www.one.test.") == "bad signature-invalid"


def test_the_later_dialect_copies_cd_and_do_and_a_resolver_sets_both():
    world = World(RFC2535)
    server = rootward.Authority([world.zones["one.test."]], clock=lambda: NOW)
    wire = server.handle(query_for("www.one.test.", "A", "CD AD", dnssec=True))
    response = message.parse(wire)
    assert (summary(wire), response.dnssec_ok, response.flags & message.CD) == ("NOERROR | A SIG(A)", True, message.CD)
    assert gist(world.resolver(), "www.one.test.") == WWW
    assert all(query.flags & dns.flags.CD and query.ednsflags & dns.flags.DO for query in world.log)


def test_a_signature_lasts_a_fortnight_unless_told_otherwise():
    report = rootward.verify_zone(signed("example.", RFC2065), dialect=RFC2065, now=NOW)
    assert (report.first_expiration, codes(report)) == (NOW + 14 * DAY, set())
