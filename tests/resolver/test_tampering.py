"""However upstream responses are altered, dropped or swapped, what comes out secure is what the zones say."""

import functools
from random import Random

import dns.flags
import dns.rcode
import dns.rdata
import dns.rrset
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from support.hierarchy import DENIALS
from support.internet import Internet, ask, gist

EXTRA = "moved DNAME signed.test.\n*.named CNAME www\nout CNAME www.plain.test.\nwww TXT text"
NAMES = ["www", "alias", "b.c", "a.b.c", "nope", "x.wild", "x.y.wild", "www.moved", "x.named", "out"]
QUESTIONS = [(f"{name}.signed.test.", rdtype) for name in NAMES for rdtype in ("A", "TXT")]
QUESTIONS += [(name, rdtype) for name in ("signed.test.", "plain.test.", "nope.test.") for rdtype in ("DS", "A")]


@functools.cache
def world(denial):
    """The servers, the truth, and every signed RRset that a forger could have collected."""
    net, collected = Internet(child=EXTRA, **DENIALS[denial]), {}

    def collect(_, response):
        for section in (response.answer, response.authority):
            for rrset in section:
                collected[rrset.name, rrset.rdtype, rrset.covers, rrset.to_text()] = rrset

    net.hooks.append(collect)
    truth = {question: gist(ask(net.resolver(), *question)) for question in QUESTIONS}
    groups = {}
    for name, rdtype, covers, _ in sorted(collected):
        groups[name, covers or rdtype] = [
            r for r in collected.values() if (r.name, r.covers or r.rdtype) == (name, covers or rdtype)
        ]
    return net, truth, list(groups.values())


def tamper(response, pool, random):
    section = random.choice([response.answer, response.authority])
    action = random.choice(["alter", "drop", "drop all", "add", "swap", "rename", "code", "deny"])
    if action == "alter" and section:
        at = random.randrange(len(section))
        rrset, wire = section[at], bytearray(section[at][0].to_wire())
        wire[random.randrange(len(wire))] ^= 1 << random.randrange(8)
        section[at] = dns.rrset.from_rdata(rrset.name, rrset.ttl, dns.rdata.GenericRdata(1, rrset.rdtype, bytes(wire)))
    elif action == "drop" and section:
        del section[random.randrange(len(section))]
    elif action == "drop all":
        section.clear()
    elif action in ("add", "swap"):
        section[0 if action == "swap" else len(section) :] = random.choice(pool)
    elif action == "rename":
        name = response.question[0].name
        section[:] = [dns.rrset.from_rdata_list(name, rrset.ttl, list(rrset)) for rrset in random.choice(pool)]
    else:
        response.set_rcode(random.choice([dns.rcode.NOERROR, dns.rcode.NXDOMAIN]))
        if action == "deny":
            response.answer, response.flags = [], response.flags | dns.flags.AA
            proofs = [group for group in pool if group[0].rdtype.name in ("NSEC", "NSEC3", "SOA")]
            response.authority = [rrset for group in random.sample(proofs, 4) for rrset in group]


@pytest.mark.parametrize("denial", DENIALS)
@settings(max_examples=150)
@given(questions=st.lists(st.sampled_from(QUESTIONS), min_size=1, max_size=4), seed=st.integers())
def test_no_altered_data_comes_out_secure_and_nothing_secure_is_passed_off_as_insecure(denial, questions, seed):
    net, truth, pool = world(denial)
    chance, resolver = Random(seed), net.resolver()

    def hook(_, response):
        is_asked = (str(response.question[0].name), response.question[0].rdtype.name) in questions
        while chance.random() < (0.6 if is_asked else 0.08):
            tamper(response, pool, chance)

    net.hooks[:] = [hook]
    for question in questions + questions:
        found = gist(ask(resolver, *question, tcp=True))
        # Opt-out lets a forger make any name look like an unsigned delegation.
        if " AD" in found or (" AD" in truth[question] and denial != "opt-out"):
            assert found in ("SERVFAIL", truth[question]), question
