"""RFC 4035 §2: what a signed zone holds, read from its text."""

import pytest

from rootward import ZoneError
from support.signing import KEY, codes, new_key, records, signed_text, verified, without

DS = f"DS 1 13 2 {'00' * 32}"
BODY = f"""
www 60 A 192.0.2.80
*.wild 90 TXT x
alias CNAME www
child NS child
child A 192.0.2.7
child {DS}
glue.child A 192.0.2.8
"""


@pytest.fixture(scope="module")
def text():
    return signed_text(BODY)


def test_each_signature_has_the_ttl_and_the_labels_of_its_rrset_and_names_the_zones_key(text):
    for owner, rdtype, ttl, labels in (("www.example.", "A", 60, 2), ("*.wild.example.", "TXT", 90, 2)):
        ((_, own_ttl, _, fields),) = records(text, f"RRSIG {rdtype}", owner)
        assert own_ttl == ttl
        assert fields[1:4] + fields[6:8] == ["13", str(labels), str(ttl), str(KEY.tag), "example."]


def test_no_signature_is_signed_even_when_a_signed_zone_is_signed_again(text):
    assert not records(signed_text(text), "RRSIG RRSIG")


def test_each_nsec_lists_itself_and_at_a_cut_only_the_parents_types(text):
    assert {owner: " ".join(fields) for owner, _, _, fields in records(text, "NSEC")} == {
        "example.": "alias.example. NS SOA RRSIG NSEC DNSKEY",
        "alias.example.": "child.example. CNAME RRSIG NSEC",
        "child.example.": "ns.example. NS DS RRSIG NSEC",
        "ns.example.": "*.wild.example. A RRSIG NSEC",
        "*.wild.example.": "www.example. TXT RRSIG NSEC",
        "www.example.": "example. A RRSIG NSEC",
    }


def test_a_name_whose_data_is_gone_loses_its_nsec(text):
    assert not records(signed_text(without(text, "A", "www.example.")), owner="www.example.")


@pytest.mark.parametrize(("owner", "rdtype"), [("child", "DS"), ("alias", "CNAME"), ("alias", "NSEC")])
def test_a_ds_a_cname_and_its_nsec_must_be_signed(text, owner, rdtype):
    assert codes(verified(without(text, f"RRSIG {rdtype}", f"{owner}.example.")), "error") == {"signature-missing"}


@pytest.mark.parametrize(
    ("line", "code"),
    [
        (f"@ {DS}", "ds-at-apex"),
        ("alias A 192.0.2.1", "cname-and-other-data"),
        ("alias DNSKEY 0 3 15 AAAA", "cname-and-other-data"),
        (f"alias {DS}", "cname-and-other-data"),
    ],
)
def test_a_ds_at_the_apex_or_other_data_beside_a_cname_is_not_signed(line, code):
    with pytest.raises(ZoneError) as raised:
        signed_text(BODY + line)
    assert codes(raised.value, "error") == {code}


def test_a_key_may_stand_beside_a_cname():
    assert records(signed_text(BODY + "alias KEY 512 3 15 AAAA"), "RRSIG KEY", "alias.example.")


@pytest.mark.parametrize(("flags", "expected"), [(256, {"zone-key-not-at-apex"}), (0, set())])
def test_a_zone_key_away_from_the_apex_gets_a_warning(flags, expected):
    report = verified(signed_text(f"www DNSKEY {flags} 3 15 AAAA"))
    assert report.ok
    assert codes(report) == expected


def test_each_algorithm_of_the_ds_rrset_must_sign_the_dnskey_rrset(text):
    other = new_key(15)
    assert "anchor-mismatch" in codes(verified(text, anchors=[KEY.ds(), other.ds()]))
    assert verified(signed_text(BODY, [KEY, other]), anchors=[KEY.ds(), other.ds()]).ok
