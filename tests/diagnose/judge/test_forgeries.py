"""What a validator would refuse is never shown as valid, even if another server gives the right answer."""

from dataclasses import replace
from pathlib import Path

import pytest

import rootward
from rootward.dnssec import signatures
from rootward.dnssec.signatures import KeySigner
from rootward.keys.key import revoked
from rootward.lab.faults import FAULTS, Fault
from rootward.lab.site import SECOND, edited
from rootward.resolver import proofs
from rootward.wire import names, rtypes
from rootward.wire.records import Rrsig
from rootward.wire.rrset import RRset

FORGED = bytes([203, 0, 113, 66])


def signed_by(key, site, rrset):
    signer = KeySigner(key)
    head, data = signer.prepare(rrset, signatures.label_count(rrset.owner), site.now - 999, site.now + 999_999)
    return rrset.signed_by((head + signer.sign(data),))


def with_key_slipped_in(site, zone, key, key_signer):
    def change(old):
        if old.rtype == rtypes.DNSKEY:
            return signed_by(key_signer, site, RRset(old.owner, old.rtype, 300, (*old.rdatas, key.dnskey.to_wire())))
        is_data = old.rtype == rtypes.A and old.owner.startswith(b"\3www")
        return signed_by(key, site, RRset(old.owner, old.rtype, 300, (FORGED,))) if is_data else old

    return edited(zone, change)


def one_server_has_its_own_key(site):
    zone, key = site.signed(), site.new_key()
    site.served = [zone, with_key_slipped_in(site, zone, key, key)]


def one_server_is_unsigned(site):
    site.served = [site.signed(), site.unsigned()]


def a_revoked_key_signs(site):
    key = site.new_key()
    site.serve(with_key_slipped_in(site, site.signed(), replace(key, dnskey=revoked(key.dnskey)), site.keys[0]))


def only_the_zsk_signs_the_keys_rightly(site):
    site.keys.append(site.new_key())

    def change(old):
        if old.rtype != rtypes.DNSKEY:
            return old
        wrong = [data[:-1] + bytes([data[-1] ^ 1]) for data in old.signatures]
        assert [Rrsig.from_wire(data).key_tag for data in wrong] == [site.keys[0].tag]
        return old.signed_by((*wrong, *signed_by(site.keys[1], site, old).signatures))

    site.served = [edited(site.signed(), change), None]


@pytest.fixture
def explain_fault(run, explain, dnssec_lab, monkeypatch, tmp_path):
    """Gives the JSON, and the text."""

    def explain_fault(make):
        monkeypatch.setitem(FAULTS, "own", Fault(make, "", None))
        inside = dnssec_lab({"a.test": "www A 192.0.2.1"}, {"a.test": "own"})
        report = explain("www.a.test", "--save", "saved", inside=inside)
        return report, run("explain", "--load", "saved", expect=1).stdout

    return explain_fault


@pytest.mark.parametrize("make", [one_server_has_its_own_key, one_server_is_unsigned])
def test_a_server_whose_keys_the_ds_does_not_lead_to_is_an_error(explain_fault, make):
    report, text = explain_fault(make)
    first = report["findings"][0]
    assert (first["severity"], first["who"]) == ("error", "operator") and SECOND in first["message"]
    assert "XX  www.a.test. A" in text and "203.0.113.66" not in str(report["answer"])


def test_data_that_a_revoked_key_signs_is_not_drawn_as_good(explain_fault):
    report, text = explain_fault(a_revoked_key_signs)
    assert report["security"] == "bogus" and "XX  www.a.test. A" in text


def test_a_signature_by_another_key_does_not_excuse_that_of_the_entry_key(explain_fault):
    report, text = explain_fault(only_the_zsk_signs_the_keys_rightly)
    assert (report["security"], report["codes"][0]) == ("bogus", "signature-invalid") and "XX  DNSKEY" in text


@pytest.mark.parametrize("rdtype", ["A", "RRSIG"])
def test_a_proof_gives_no_records_that_it_does_not_authenticate(run, lab, tmp_path, rdtype):
    name = "www.unsigned.lab" if rdtype == "A" else "www.healthy.lab"
    run("lookup", name, "--proof", "proof", *lab.flags(tmp_path))
    held = proofs.decode(Path("proof").read_bytes())
    model = next(r for r in held if r.owner == names.from_text(name.partition(".")[2]))
    junk = model.signatures[0]
    forged = RRset(names.from_text(name), rtypes.A, 300, (FORGED,)).signed_by((b"\0\1" + junk[2:],))
    answer = rootward.verify_proof(proofs.encode([*held, forged]), name, rdtype, anchors=lab.anchors)
    assert (answer.security, answer.rrset, answer.rrsets) == ("insecure", None, [])


def test_a_saved_file_that_is_nested_without_end_is_refused(run):
    Path("saved").write_text('{"version": 1, "x": ' + "[" * 200_000)
    assert "diagnosis-file" in run("explain", "--load", "saved", expect=1).stderr
