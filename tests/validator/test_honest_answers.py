"""What an unaltered hierarchy gives, under each kind of denial."""

import dns.flags
import pytest

from support.hierarchy import DENIALS, Hierarchy, answer_lines, key_of, outcome, records, with_signature

WWW = ["www.example. a 192.0.2.80", "www.example. a 192.0.2.81"]
each_denial = pytest.mark.parametrize("denial", DENIALS)


def when_covered(denial):
    """RFC 5155 §9.2: a proof that covers the next closer name with an opt-out record is not secure."""
    return ("insecure", "opt-out") if denial == "opt-out" else ("secure",)


@each_denial
@pytest.mark.parametrize(
    ("name", "rdtype", "expected"),
    [
        ("www.example.", "A", WWW),
        ("WwW.eXample.", "A", WWW),
        ("www.child.example.", "A", ["www.child.example. a 192.0.2.99"]),
        ("*.wild.example.", "A", ["*.wild.example. a 192.0.2.2"]),
        ("alias.example.", "CNAME", ["alias.example. cname www.example."]),
        ("alias.example.", "A", ["alias.example. cname www.example.", *WWW]),
        ("to-other.example.", "A", ["to-other.example. cname www.other.", "www.other. a 192.0.2.99"]),
        ("moved.example.", "DNAME", ["moved.example. dname target.example."]),
        (
            "www.away.example.",
            "A",
            ["away.example. dname other.", "www.away.example. cname www.other.", "www.other. a 192.0.2.99"],
        ),
        ("www.away.example.", "CNAME", ["away.example. dname other.", "www.away.example. cname www.other."]),
    ],
)
def test_signed_data_is_secure(denial, name, rdtype, expected):
    resolution = Hierarchy(denial).resolve(name, rdtype)
    assert (outcome(resolution), resolution.rcode.name, answer_lines(resolution)) == (("secure",), "NOERROR", expected)


@each_denial
@pytest.mark.parametrize(
    ("name", "rdtype"),
    [
        ("www.example.", "MX"),
        ("example.", "A"),
        ("empty.non.terminal.example.", "A"),
        ("empty.non.terminal.example.", "ANY"),
        ("www.example.", "DS"),
        ("moved.example.", "A"),
        ("exists.wild.example.", "A"),
        (".", "DS"),
    ],
)
def test_a_missing_type_is_securely_denied(denial, name, rdtype):
    resolution = Hierarchy(denial).resolve(name, rdtype)
    assert (outcome(resolution), resolution.rcode.name, resolution.answer) == (("secure",), "NOERROR", ())


@each_denial
@pytest.mark.parametrize(
    ("name", "rdtype", "rcode", "expected"),
    [
        ("nope.example.", "A", "NXDOMAIN", []),
        ("a.b.www.example.", "A", "NXDOMAIN", []),
        ("x.non.terminal.example.", "A", "NXDOMAIN", []),
        ("x.exists.wild.example.", "A", "NXDOMAIN", []),
        ("zzzz.example.", "DS", "NXDOMAIN", []),
        ("dangling.example.", "A", "NXDOMAIN", ["dangling.example. cname nowhere.example."]),
        ("x.away.example.", "A", "NXDOMAIN", ["away.example. dname other.", "x.away.example. cname x.other."]),
        ("a.b.wild.example.", "A", "NOERROR", ["a.b.wild.example. a 192.0.2.2"]),
        ("x.alias-wild.example.", "A", "NOERROR", ["x.alias-wild.example. cname www.example.", *WWW]),
        ("x.wild.example.", "TXT", "NOERROR", []),
        ("x.inner-star.example.", "TXT", "NOERROR", []),
        ("only.unsigned-below.example.", "A", "NOERROR", []),
        ("unsigned.example.", "DS", "NOERROR", []),
    ],
)
def test_an_answer_that_rests_on_a_covered_name_is_secure_except_under_opt_out(denial, name, rdtype, rcode, expected):
    resolution = Hierarchy(denial).resolve(name, rdtype)
    assert outcome(resolution) == when_covered(denial)
    assert (resolution.rcode.name, answer_lines(resolution)) == (rcode, expected)


@each_denial
@pytest.mark.parametrize(
    ("name", "rcode", "count"),
    [
        ("www.unsigned.example.", "NOERROR", 1),
        ("nope.unsigned.example.", "NXDOMAIN", 0),
        ("to-unsigned.example.", "NOERROR", 2),
        ("back.unsigned.example.", "NOERROR", 3),
    ],
)
def test_any_name_of_a_cname_chain_below_an_unsigned_delegation_makes_it_insecure(denial, name, rcode, count):
    resolution = Hierarchy(denial).resolve(name)
    assert outcome(resolution) == ("insecure", "opt-out" if denial == "opt-out" else "unsigned-delegation")
    assert (resolution.rcode.name, len(answer_lines(resolution))) == (rcode, count)


@pytest.mark.parametrize(("name", "rdtype"), [("child.example.", "DS"), ("child.example.", "ANY"), (".", "DNSKEY")])
def test_records_at_a_cut_are_secure_before_and_after_the_child_is_known(name, rdtype):
    world = Hierarchy()
    first = world.resolve(name, rdtype)
    world.resolve("www.child.example.")
    assert first.answer
    assert outcome(first) == outcome(world.resolve(name, rdtype)) == ("secure",)


def test_a_dname_that_gives_too_long_a_name_is_a_secure_yxdomain():
    label = "x" * 63
    resolution = Hierarchy(extra=f"long DNAME {label}.{label}.{label}.other.").resolve(f"{label}.long.example.")
    assert (outcome(resolution), resolution.rcode.name) == (("secure",), "YXDOMAIN")


def test_signatures_asked_for_by_type_are_never_secure():
    assert outcome(Hierarchy().resolve("www.example.", "RRSIG")) == ("insecure", "signatures-asked")


def test_the_chain_runs_from_the_anchor_to_the_answer():
    chain = Hierarchy().resolve("www.child.example.").verdict.chain
    assert [f"{step.name} {step.type}" for step in chain] == [
        ". DNSKEY",
        "example. DS",
        "example. DNSKEY",
        "child.example. DS",
        "child.example. DNSKEY",
        "www.child.example. A",
    ]


def test_every_query_sets_do_and_cd_and_not_ad():
    """RFC 4035 §4.6, §4.9.1 and §4.9.2."""
    world = Hierarchy()
    world.resolve("www.child.example.")
    seen = {(query.flags & (dns.flags.CD | dns.flags.AD), query.ednsflags) for query in world.queries}
    assert seen == {(dns.flags.CD, dns.flags.DO)}


def test_one_response_may_hold_the_nsec_records_of_both_sides_of_a_cut():
    world = Hierarchy()
    both = [
        *with_signature(records("child.example.", "NSEC", "childz.example. NS DS RRSIG NSEC"), key_of("example.")),
        *world.honest("nope.child.example.").authority,
    ]
    cname = with_signature(records("childa.example.", "CNAME", "nope.child.example."), key_of("example."), labels=1)
    world.forge("childa.example.", "A", answer=cname, authority=both, rcode="NXDOMAIN")
    resolution = world.resolve("childa.example.")
    assert (outcome(resolution), resolution.rcode.name) == (("secure",), "NXDOMAIN")


def test_every_query_offers_room_for_at_least_1220_bytes():
    """RFC 4035 §4.1."""
    world = Hierarchy()
    world.resolve("www.child.example.")
    assert min(query.payload for query in world.queries) >= 1220


@pytest.mark.parametrize("denial", ["nsec", "nsec3"])
def test_the_last_step_of_a_denial_names_the_records_that_prove_it(denial):
    step = Hierarchy(denial).resolve("nope.example.").verdict.chain[-1]
    assert step.detail == f"no such name, by {denial.upper()} records of example."
