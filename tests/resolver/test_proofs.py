"""Answers that carry their chain of trust (RFC 9102)."""

import io
import re
from pathlib import Path

import dns.zonefile
import pytest

import rootward
from rootward.resolver import proofs
from rootward.testing import Lab
from support import needs
from support.hierarchy import NOW, Hierarchy, key_of

ANCHORS = [". DS 47005 13 2 2eb6e9f2480126691594d649a5a613de3052e37861634641bb568746f2ffc4d4"]
THEN = {"anchors": ANCHORS, "now": 1_560_000_000}
TLSA = "3 1 1 8bd1da95272f7fa4ffb24137fc0ed03aae67e5c4d8b3c50734e1050a7920b922"
EXPECTED = [f"secure NOERROR {TLSA}"] * 5 + ["secure NXDOMAIN"] * 2 + ["insecure NOERROR"]


def vector(number):
    """Its name, and its records in wire form, as dnspython reads them."""
    text = needs.shared("specs/rfc9102.txt").read_text()
    name, body = re.search(rf'(?ms)^A\.{number}\.\s+"(\S+?)"(.*?)^(?:A\.\d|Ack)', text).groups()
    records = re.findall(r"(?ms)^   (\S*\.\s+\d+\s+IN\s+\w+\s+(?:[^(\n]*\(.*?\)|[^\n]*))", body)
    rrsets = dns.zonefile.read_rrsets(
        "\n".join(" ".join(r.replace("(", " ").replace(")", " ").split()) for r in records), rdclass=None
    )
    return (
        name,
        [
            rrset.name.to_wire()
            + rrset.rdtype.to_bytes(2)
            + b"\0\1"
            + rrset.ttl.to_bytes(4)
            + len(data := rdata.to_wire()).to_bytes(2)
            + data
            for rrset in rrsets
            for rdata in rrset
        ],
        body,
    )


def gist(proof, name, rdtype="TLSA", **options):
    try:
        answer = rootward.verify_proof(proof, name, rdtype, **THEN | options)
    except rootward.BogusError:
        return "bogus"
    return " ".join([answer.security, answer.rcode.name, *map(str, answer.rrset or ())])


@pytest.mark.parametrize("number", range(1, 9))
def test_the_rfcs_vectors_verify_in_any_order_and_only_in_their_time(number):
    name, records, _ = vector(number)
    assert gist(b"".join(records), name) == gist(bytes(2) + b"".join(records[::-1]), name) == EXPECTED[number - 1]
    assert gist(b"".join(records), name, now=1_700_000_000) == "bogus"


@pytest.mark.parametrize("number", range(1, 9))
def test_leaving_out_or_altering_a_record_never_proves_anything_else(number):
    name, records, _ = vector(number)
    outcomes = {
        gist(b"".join([*records[:at], *changed, *records[at + 1 :]]), name)
        for at, record in enumerate(records)
        for changed in ([], [record[:-1] + bytes([record[-1] ^ 1])])
    }
    assert outcomes - {EXPECTED[number - 1]} == {"bogus"}


def test_the_rfcs_own_bytes_verify_are_what_we_write_and_say_nothing_of_other_names():
    name, _, body = vector(1)
    proof = bytes.fromhex("".join(re.findall(r"(?m)^   [0-9a-f]{4}:  (.*)", body)))
    assert gist(proof, name) == EXPECTED[0] and proofs.encode(proofs.decode(proof)) == proof
    assert {
        gist(proof, "_25._tcp.www.example.com"),
        gist(proof, name, "A"),
        gist(proof[:-1], name),
        gist(b"", name),
    } == {"bogus"}


@pytest.mark.parametrize("fault", ["healthy", "nsec3"])
def test_lookup_saves_a_proof_that_verifies_once_the_servers_are_gone(run, tmp_path, fault):
    zones = {
        "a.test": "www A 192.0.2.1\n*.w A 192.0.2.2\nout CNAME www.b.example.",
        "b.example": "www A 192.0.2.3",
        "c.test": "www A 192.0.2.4",
    }
    questions = ["www.a.test", "x.w.a.test", "out.a.test", "no.a.test", "www.a.test MX", "www.c.test"]
    with Lab(zones, {"a.test": fault, "c.test": "unsigned"}) as lab:
        flags = lab.flags(tmp_path)
        server_options = [flags, [f"@{lab.recursor}", *flags[:2]]]
        outputs = [
            run("lookup", *q.split(), *server_options[n % 2], "--proof", n).stdout for n, q in enumerate(questions)
        ]
        lab.set_fault("a.test", "expired")
        run("lookup", "www.a.test", *flags, "--proof", "bogus", expect=1)
    for number, question in enumerate(questions[:-1]):
        assert (
            run("verify-proof", number, *question.split(), *flags[:2]).stdout.split("\n\n")[0]
            == outputs[number].split("\n\n")[0]
        )
    assert "insecure" in run("verify-proof", 5, "www.c.test", *flags[:2], "--require-secure", expect=1).stdout
    assert not Path("bogus").exists() and "bogus" in run("verify-proof", 0, "www.a.test", expect=1).stdout


@pytest.mark.parametrize("denial", ["nsec", "nsec3"])
def test_the_one_record_of_a_deep_unsigned_delegation_proves_it(denial):
    world = Hierarchy(denial, "lab.east.coast NS ns.other.")
    question = "lab.east.coast.example."
    rrsets = world.honest("example.", "DNSKEY").answer + world.honest(question, "DS").authority
    proof = io.BytesIO()
    for rrset in rrsets:
        rrset.to_wire(proof)
    anchors = [key_of("example.").ds()]
    assert rootward.verify_proof(proof.getvalue(), f"www.{question}", anchors=anchors, now=NOW).security == "insecure"
