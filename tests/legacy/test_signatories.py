"""Keys that sign their own name's records (RFC 2065 §2.3.6, §3.2 and §3.3)."""

import pytest

import rootward
from rootward.legacy.dialects import Dialect
from rootward.legacy.signatures import as_records, make
from rootward.legacy.transfers import check_transfer
from rootward.signer.settings import Timing
from rootward.wire import message, names, rdata, rtypes
from rootward.wire.rrset import RRset
from support.legacy import World, edited, gist, key, key_data, lacking, plain, query_for, served, signed, with_flags
from support.signing import DAY, NOW, codes, records

RFC2065 = "rfc2065"
ADDRESS = "secure NOERROR 192.0.2.7"


def signatory(name, algorithm="RSAMD5"):
    return key(name, RFC2065, "host", algorithm, signatory=1)


def zone_with(entity, more=""):
    owner = names.to_text(entity.owner)
    return signed("one.test.", RFC2065, f"{owner} KEY {key_data(entity)}\n{owner} A 192.0.2.7\n{more}", [entity])


def signed_anew(zone, signer, owner, rdtype, now=NOW):
    """One RRset has just a SIG by this key, whether or not it has the authority."""
    rtype = rtypes.from_text(rdtype)
    rdatas = tuple(rdata.from_words(rtype, row[3], None) for row in records(zone.to_text(), rdtype, owner))
    rrset = RRset(names.from_text(owner), rtype, 3600, rdatas)
    _, sig = as_records([rrset.signed_by((make(signer, rrset, Timing.choose(now), Dialect.RFC2065),))])
    return rootward.Zone.from_text(lacking(zone, (f"SIG {rdtype}", owner)).to_text() + sig.to_lines()[0] + "\n")


def outcomes(zone, name, rdtype="A"):
    """Of the resolver, and of the server."""
    world = World(RFC2065)
    world.zones["one.test."] = zone
    return gist(world.resolver(), name, rdtype).split()[0], served(zone, name, rdtype).split()[0]


GOOD, BAD = ("secure", "NOERROR"), ("bad", "SERVFAIL")


def test_a_host_at_the_apex_signs_the_apexs_address():
    host = signatory("one.test.")
    zone = zone_with(host)
    assert [row[3][6] for row in records(zone.to_text(), "SIG A", "one.test.")] == [str(host.tag)]
    assert outcomes(zone, "one.test.") == GOOD
    assert outcomes(signed_anew(zone, host, "ns.one.test.", "A"), "ns.one.test.") == BAD
    assert outcomes(signed_anew(zone, host, "one.test.", "NS"), "one.test.", "NS") == BAD
    assert check_transfer(zone) == []
    assert [finding.code for finding in check_transfer(edited(zone, "2.7\n", "2.8\n"))] == ["signature-invalid"]


@pytest.mark.parametrize(
    ("entity", "owner", "expected"),
    [
        ("pc.one.test.", "pc.one.test.", GOOD),
        ("pc.one.test.", "a.pc.one.test.", BAD),
        ("pc.one.test.", "ns.one.test.", BAD),
        ("*.pc.one.test.", "b.a.pc.one.test.", GOOD),
        ("*.pc.one.test.", "pc.one.test.", BAD),
    ],
)
def test_a_signatory_signs_only_its_name_or_its_wildcards_scope(entity, owner, expected):
    zone = zone_with(signatory(entity), f"{owner} TXT text")
    assert outcomes(signed_anew(zone, signatory(entity), owner, "TXT"), owner, "TXT") == expected


@pytest.mark.parametrize("rdtype", ["KEY", "NXT"])
def test_a_signatory_does_not_sign_what_shapes_the_zone(rdtype):
    host = signatory("pc.one.test.")
    assert outcomes(signed_anew(zone_with(host), host, "pc.one.test.", rdtype), "pc.one.test.", rdtype) == BAD


@pytest.mark.parametrize(("flags", "expected"), [(0x020F, GOOD), (0x4401, GOOD), (0x0200, BAD), (0x8201, BAD)])
def test_a_signatory_needs_its_field_and_leave_to_authenticate(flags, expected):
    host = with_flags(signatory("pc.one.test."), flags)
    assert outcomes(signed_anew(zone_with(host), host, "pc.one.test.", "A"), "pc.one.test.") == expected


def test_a_signatory_counts_only_if_the_zone_has_signed_its_key():
    zone = zone_with(signatory("pc.one.test."))
    assert outcomes(lacking(zone, ("SIG KEY", "pc.one.test.")), "pc.one.test.") == BAD


def test_a_zone_key_that_may_not_authenticate_signs_nothing():
    forbidden = with_flags(key("one.test.", RFC2065), 0x8100)
    assert gist(World(RFC2065).resolver(f"one.test. KEY {key_data(forbidden)}"), "www.one.test.").startswith("bad")


def test_what_a_signatory_signs_lasts_no_longer_than_the_sig_over_its_key():
    world, zone = World(RFC2065), zone_with(signatory("pc.one.test."))
    zone = signed_anew(zone, key("one.test.", RFC2065), "pc.one.test.", "KEY", NOW - 14 * DAY + 600)
    response = rootward.Authority([zone], clock=lambda: NOW).handle(query_for("pc.one.test."), tcp=True)
    assert message.parse(response).answer[0].ttl == 600

    def with_the_full_ttl(response):
        for rrset in response.answer:
            rrset.ttl = 3600

    world.zones["one.test."], world.hook = zone, with_the_full_ttl
    resolver = world.resolver()
    assert gist(resolver, "pc.one.test.") == ADDRESS
    world.now += 601
    assert gist(resolver, "pc.one.test.") == "bad signature-expired"


def test_what_an_expiry_only_signatory_signs_is_insecure():
    zone = zone_with(signatory("pc.one.test.", "253"))
    assert outcomes(zone, "pc.one.test.") == ("insecure", "NOERROR")
    report = rootward.verify_zone(zone, dialect=RFC2065, now=NOW)
    assert report.ok and "not-authenticated" in codes(report)
    assert outcomes(signed_anew(zone, signatory("pc.one.test.", "253"), "ns.one.test.", "A"), "ns.one.test.") == BAD


def test_an_expiry_only_sig_does_not_stand_in_for_a_signatory_that_has_a_real_key():
    real, dated = signatory("pc.one.test."), signatory("pc.one.test.", "253")
    zone = zone_with(real, f"pc KEY {key_data(dated)}")
    assert outcomes(signed_anew(zone, dated, "pc.one.test.", "A"), "pc.one.test.") == BAD


def test_a_signatory_in_the_boot_file_needs_no_zone():
    world, host = World(RFC2065), signatory("pc.one.test.")
    anchor = f"pubkey pc.one.test. {key_data(host)}"
    zone = world.zones["one.test."] = zone_with(host)
    assert gist(world.resolver(anchor), "pc.one.test.") == ADDRESS
    for forged in (edited(zone, "2.7\n", "2.8\n"), plain("one.test.", "pc A 192.0.2.8")):
        world.zones["one.test."] = forged
        assert gist(world.resolver(anchor), "pc.one.test.").startswith("bad")
