"""delv and Unbound validate our server's answers, and we validate NSD's.

One server holds a parent and, for each kind of denial, the awkward zone as its child.
"""

from typing import NamedTuple

import dns.flags
import dns.message
import dns.query
import dns.rcode
import dns.rdatatype
import pytest

from rootward import BogusError, Key, Security, Zone, lookup, sign_zone
from support import peers
from support.commands import daemon, rootward
from support.zones import AWKWARD, zone_text

DENIALS = {"nsec": {}, "nsec3": {"nsec3": True}, "opt-out": {"nsec3": True, "opt_out": True}}


class Case(NamedTuple):
    name: str
    rtype: str
    rcode: str = "NOERROR"
    data: tuple[str, ...] = ()
    covered: bool = False
    """The proof covers a next closer name, so under opt-out the answer is not secure (RFC 5155 §9.2)."""

    def qname(self, denial):
        return f"{self.name}.{denial}.example.".lstrip(".")

    def is_secure(self, denial):
        return not (self.covered and denial == "opt-out")


CASES = {
    "positive": Case("www", "A", data=("192.0.2.80", "192.0.2.81")),
    "mixed case": Case("mIxEd.cAsE", "TXT", data=('"Mixed" "case"',)),
    "cname": Case("alias", "A", data=("192.0.2.80", "192.0.2.81")),
    "dname": Case("host.moved", "A", data=("192.0.2.4",)),
    "wildcard": Case("a.b.wild", "A", data=("192.0.2.2",), covered=True),
    "wildcard cname": Case("a.alias-wild", "A", data=("192.0.2.80", "192.0.2.81"), covered=True),
    "nodata": Case("www", "TXT"),
    "nodata at the apex": Case("", "TXT"),
    "nodata beside a wildcard": Case("exists.wild", "A"),
    "wildcard nodata": Case("a.wild", "TXT", covered=True),
    "empty non-terminal": Case("non.terminal", "A"),
    "empty wildcard": Case("b.inner-star", "TXT", covered=True),
    "no ds": Case("unsigned", "DS", covered=True),
    "nxdomain": Case("nope", "A", "NXDOMAIN", covered=True),
    "nxdomain below an empty non-terminal": Case("a.b.non.terminal", "A", "NXDOMAIN", covered=True),
    "cname to nowhere": Case("dangling", "A", "NXDOMAIN", covered=True),
    "dname to nowhere": Case("nope.moved", "A", "NXDOMAIN", covered=True),
}
every_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)
every_denial = pytest.mark.parametrize("denial", DENIALS)


class Tree(NamedTuple):
    files: dict
    ds: str


@pytest.fixture(scope="module")
def tree(tmp_path_factory):
    """In each signed child, `forged` was changed after signing, and the child `plain` is unsigned."""
    texts, delegations = {}, ""
    for denial, options in DENIALS.items():
        origin = f"{denial}.example."
        key, body = Key.generate(origin), AWKWARD + "forged A 192.0.2.44\nplain NS ns\n"
        signed = sign_zone(Zone.from_text(zone_text(body, origin)), [key], **options)
        texts[origin] = signed.to_text().replace("192.0.2.44", "192.0.2.66")
        texts[f"plain.{origin}"] = zone_text("www A 192.0.2.99", f"plain.{origin}")
        delegations += f"{denial} NS ns\n{key.ds()}\n"
    key = Key.generate("example.")
    texts["example."] = sign_zone(Zone.from_text(zone_text(delegations)), [key]).to_text()
    directory = tmp_path_factory.mktemp("tree")
    for origin, text in texts.items():
        (directory / f"{origin}zone").write_text(text)
    return Tree({origin: directory / f"{origin}zone" for origin in texts}, key.ds())


@pytest.fixture(scope="module")
def our_server(tree):
    with daemon("serve", *tree.files.values()) as process:
        yield peers.Server("127.0.0.1", process.port)


@pytest.fixture(scope="module")
def delv(tree, our_server, tmp_path_factory):
    path = tmp_path_factory.mktemp("delv") / "anchors"
    *numbers, digest = tree.ds.split()[-4:]
    path.write_text(f'trust-anchors {{ example. static-ds {" ".join(numbers)} "{digest}"; }};\n')

    def ask(name, rtype):
        server = [f"@{our_server.address}", "-p", our_server.port]
        done = peers.run("delv", *server, "-a", path, "+root=example.", "-q", name, "-t", rtype)
        return done.stdout + done.stderr

    return ask


@pytest.fixture(scope="module")
def unbound(tree, our_server):
    # Each denial must come from our server, not from proofs in the cache.
    options = ["aggressive-nsec: no", "harden-below-nxdomain: no"]
    with peers.unbound(dict.fromkeys(tree.files, our_server), [tree.ds], options=options) as server:

        def ask(name, rtype):
            query = dns.message.make_query(name, rtype, want_dnssec=True)
            return dns.query.tcp(query, server.address, port=server.port, timeout=60)

        yield ask


@pytest.fixture(scope="module")
def nsd(tree):
    with peers.nsd(tree.files) as server:
        yield server


def data_in(rrsets, rtype):
    wanted = dns.rdatatype.from_text(rtype)
    return tuple(sorted(rdata.to_text() for rrset in rrsets if rrset.rdtype == wanted for rdata in rrset))


@every_denial
@every_case
def test_delv_validates_our_answer(delv, denial, case):
    output = delv(case.qname(denial), case.rtype)
    assert "fully validated" in output or (not case.is_secure(denial) and "unsigned answer" in output), output
    failures = [line.partition("failed: ")[2] for line in output.splitlines() if "resolution failed" in line]
    assert failures == ([] if case.data else ["ncache nxdomain" if case.rcode == "NXDOMAIN" else "ncache nxrrset"])
    assert all(data in output for data in case.data)


@every_denial
def test_delv_sees_an_unsigned_child_as_insecure(delv, denial):
    output = delv(f"www.plain.{denial}.example.", "A")
    assert "; unsigned answer" in output and "192.0.2.99" in output


def test_delv_refuses_a_forged_record(delv):
    output = delv("forged.nsec.example.", "A")
    assert "RRSIG failed to verify" in output and "192.0.2.66" not in output


@every_denial
@every_case
def test_unbound_validates_our_answer(unbound, denial, case):
    response = unbound(case.qname(denial), case.rtype)
    assert (dns.rcode.to_text(response.rcode()), data_in(response.answer, case.rtype)) == (case.rcode, case.data)
    assert bool(response.flags & dns.flags.AD) == case.is_secure(denial)


@every_denial
def test_unbound_sees_an_unsigned_child_as_insecure(unbound, denial):
    response = unbound(f"www.plain.{denial}.example.", "A")
    assert data_in(response.answer, "A") == ("192.0.2.99",)
    assert not response.flags & dns.flags.AD


def test_unbound_refuses_a_forged_record(unbound):
    assert unbound("forged.nsec.example.", "A").rcode() == dns.rcode.SERVFAIL


@every_denial
@every_case
def test_we_validate_the_answer_of_nsd(tree, nsd, denial, case):
    answer = lookup(case.qname(denial), case.rtype, server=str(nsd), anchors=[tree.ds])
    assert (dns.rcode.to_text(answer.rcode), data_in(answer.rrsets, case.rtype)) == (case.rcode, case.data)
    assert answer.security is (Security.SECURE if case.is_secure(denial) else Security.INSECURE)


@every_denial
def test_we_see_an_unsigned_child_on_nsd_as_insecure(tree, nsd, denial):
    answer = lookup(f"www.plain.{denial}.example.", server=str(nsd), anchors=[tree.ds])
    assert (answer.security, data_in(answer.rrsets, "A")) == (Security.INSECURE, ("192.0.2.99",))


def test_we_refuse_a_forged_record_from_nsd(tree, nsd):
    with pytest.raises(BogusError, match=r"forged\.nsec\.example\. A"):
        lookup("forged.nsec.example.", server=str(nsd), anchors=[tree.ds])


def test_the_lookup_command_validates_through_unbound(tree, nsd, tmp_path):
    (tmp_path / "anchor").write_text(tree.ds)
    with peers.unbound(dict.fromkeys(tree.files, nsd)) as server:
        done = rootward("lookup", "a.wild.nsec3.example.", f"@{server}", "--anchor", tmp_path / "anchor")
    assert done.stdout.startswith("a.wild.nsec3.example. A: secure, NOERROR")
