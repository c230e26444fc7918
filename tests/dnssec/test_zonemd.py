from pathlib import Path

import dns.zone
import pytest

import rootward
from support.signing import DENIALS, KEY, NOW, codes, forged, records, signed_text, verified, without
from support.zones import AWKWARD


def example(name):
    return (Path(__file__).parent / "rfc8976" / f"{name}.zone").read_text()


@pytest.mark.parametrize("name", ["simple", "complex", "multiple"])
def test_the_unsigned_examples_of_rfc_8976_verify_until_they_change(name):
    assert verified(example(name)).ok
    assert codes(verified(example(name).replace("113.63", "113.64")), "error") == {"zonemd-mismatch"}


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("ZONEMD  2018031900", "ZONEMD  2018031901", "for serial 2018031901"),
        ("ns1           3600", "ns1           3601", "SHA384 starts"),
        ("ns1           3600", f"@ 86400 ZONEMD 2018031900 1 1 {'00' * 48}\nns1 3600", "several SHA384"),
    ],
)
def test_a_mismatch_gives_its_cause(old, new, cause):
    (finding,) = verified(example("simple").replace(old, new)).findings
    assert (finding.code, finding.severity) == ("zonemd-mismatch", "error")
    assert cause in finding.message


def test_one_matching_digest_is_enough():
    report = verified(example("multiple").replace("08cfa111", "00000000"))
    assert report.ok and {"zonemd-mismatch", "zonemd-unknown"} <= codes(report, "warning")


def test_an_unknown_digest_is_a_warning_when_signed_and_nothing_to_verify_when_not():
    report = verified(forged(signed_text(zonemd=True), "example.", "ZONEMD", f"1 1 240 {'00' * 12}"))
    assert report.ok and codes(report) == {"zonemd-unknown"}
    assert codes(verified(example("simple").replace("1 1 (", "1 240 (")), "error") == {"zone-unsigned"}


def test_a_matching_digest_does_not_satisfy_an_anchor():
    assert codes(verified(example("simple"), anchors=[KEY.ds()]), "error") == {"zone-unsigned"}


@pytest.mark.parametrize("denial", DENIALS)
def test_our_digest_is_the_one_that_dnspython_computes(denial):
    theirs = dns.zone.from_text(signed_text(AWKWARD, zonemd=True, **DENIALS[denial]), "example.", relativize=False)
    assert list(theirs.find_rdataset("example.", "ZONEMD")) == [theirs.compute_digest(1)]


def test_the_digest_protects_glue_which_no_signature_does():
    text = signed_text(AWKWARD, zonemd=True).replace("192.0.2.6", "192.0.2.66")
    assert codes(verified(text), "error") == {"zonemd-mismatch"}


def test_a_stripped_digest_is_missed_by_the_apex_bitmap():
    text = without(without(signed_text(zonemd=True), "ZONEMD"), "RRSIG ZONEMD")
    assert codes(verified(text)) == {"denial-bitmap"}


def test_signing_renews_the_inputs_digests_and_drops_those_it_cannot():
    text = rootward.sign_zone(rootward.Zone.from_text(example("multiple")), [KEY], now=NOW).to_text()
    theirs = dns.zone.from_text(text, "example.", relativize=False)
    assert len(records(text, "ZONEMD")) == 2
    assert set(theirs.find_rdataset("example.", "ZONEMD")) == {theirs.compute_digest(1), theirs.compute_digest(2)}


@pytest.mark.parametrize("flags", [(), ("--no-verify",)], ids=["verified", "not verified"])
def test_adding_a_digest_earns_no_warning(run, zone_file, flags):
    assert "warning" not in run("sign", zone_file, "--zonemd", *flags).stderr
