"""SIGs on requests (RFC 2065 §4.1.4)."""

from dataclasses import replace

import dns.message
import pytest
from msgspec import structs

import rootward
from rootward import sig0
from rootward.dnssec.signatures import verifier_for
from rootward.legacy.transactions import RFC2065_FORM
from rootward.transaction.credentials import Credentials
from rootward.wire import message
from rootward.wire.records import Rrsig
from support.legacy import query_for, signed, summary
from support.serving import Rig
from support.sig0 import host
from support.signing import NOW

FIRST, SECOND = host("first.example."), host("second.example.")
IN_RFC2065 = {"dialect": "rfc2065", "now": NOW}


def signed_twice(query):
    return sig0.sign(sig0.sign(query, FIRST, **IN_RFC2065), SECOND, **IN_RFC2065)


def test_each_sig_of_a_request_is_over_the_request_without_any():
    query = query_for("www.example.")
    wire = signed_twice(query)
    for own, record in zip((FIRST, SECOND), message.parse(wire).additional, strict=True):
        verifier_for(own.dnskey)(Rrsig.from_wire(record.rdata).signature, query)
        assert sig0.verify(wire, own, **IN_RFC2065) is own
        with pytest.raises(rootward.BogusError, match=r"first|second"):
            sig0.verify(wire.replace(b"www", b"ftp"), own, **IN_RFC2065)
    with pytest.raises(rootward.BogusError):
        sig0.verify(wire, host("third.example."), **IN_RFC2065)


def test_only_a_request_in_that_form_takes_a_second_sig():
    query = query_for("www.example.")
    response = dns.message.make_response(dns.message.from_wire(query)).to_wire()
    for wire in (sig0.sign(query, FIRST, now=NOW), sig0.sign(response, FIRST, query=query, **IN_RFC2065)):
        with pytest.raises(ValueError, match="already has"):
            sig0.sign(wire, SECOND, **IN_RFC2065)


def test_a_host_key_needs_no_protocol_in_rfc_2065():
    own = replace(FIRST, dnskey=structs.replace(FIRST.dnskey, protocol=0))
    assert sig0.verify(sig0.sign(query_for("example."), own, **IN_RFC2065), own, **IN_RFC2065) is own


def test_a_client_in_that_dialect_signs_its_request_that_way():
    wire, _ = Credentials(FIRST, own_form=RFC2065_FORM).sign_request(query_for("example."), lambda: NOW)
    assert sig0.verify(wire, FIRST, **IN_RFC2065) is FIRST


def test_a_server_answers_a_request_with_several_sigs_and_signs_over_them_all(tmp_path):
    query = signed_twice(query_for("www.example."))
    authority = rootward.Authority([signed("example.", "rfc2065")], clock=lambda: NOW)
    assert summary(authority.handle(query)) == "NOERROR AD | A SIG(A)"
    top = f'host-key = "{FIRST.save(tmp_path)}"\nhost-key-dialect = "rfc2065"'
    with Rig(tmp_path, "www A 192.0.2.1", top=top) as rig:
        (response,) = rig.exchange(query)
    assert sig0.verify(response, FIRST, query=query, **IN_RFC2065) is FIRST
    _, checker = Credentials(server_keys=[FIRST]).sign_request(query, lambda: NOW)
    with pytest.raises(rootward.BogusError, match="--dialect rfc2065"):
        checker.check_response(response, message.parse(response), is_last=True)


def test_a_request_sig_whose_times_are_unsigned_grants_no_transfer(tmp_path):
    top = f'sig0-keys = ["{FIRST.save(tmp_path)}"]'
    query = dns.message.make_query("example.", "AXFR", use_edns=0).to_wire()
    with Rig(tmp_path, zone='transfer-signers = ["first.example"]', top=top) as rig:
        assert summary(rig.exchange(sig0.sign(query, FIRST, now=NOW))[0]).startswith("NOERROR | SOA")
        (refusal,) = rig.exchange(sig0.sign(query, FIRST, **IN_RFC2065))
    assert summary(refusal) == "NOTAUTH" and b"replayed" in refusal
