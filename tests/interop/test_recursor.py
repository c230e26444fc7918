"""The recursor beside Unbound, on a hierarchy that NSD serves."""

import itertools
import random

import dns.flags
import dns.message
import dns.query
import pytest

from support import peers
from support.commands import daemon
from support.internet import gist
from support.tree import CHILDREN, tree

LABELS = ["", "www.", "alias.", "dangling.", "nope.", "a.nope.", "x.wild.", "a.b.wild.", "empty.", "deep.empty."]
LABELS += ["www.moved.", "nope.moved.", *(f"to-{child}." for child in CHILDREN)]
NAMES = [".", "test.", "nope.", "nope.test.", *(f"{label}{child}.test." for label in LABELS for child in CHILDREN)]
TYPES = ["A", "TXT", "MX", "SOA", "NS", "DS", "DNSKEY"]


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    with tree(tmp_path_factory.mktemp("tree"), by_nsd=True) as running:
        yield running


def ask(port, name, rdtype, bits):
    query = dns.message.make_query(name, rdtype, want_dnssec=bits == "DO", use_edns=0)
    query.flags |= dns.flags.AD if bits == "AD" else 0
    response = dns.query.udp_with_fallback(query, "127.0.0.1", 60, port)[0]
    return sorted(gist(response).lower().split())


@pytest.mark.parametrize("mode", ["iterating", "forwarding"])
def test_the_recursor_and_unbound_agree_on_code_ad_and_answer(served, mode):
    chance = random.Random(mode)
    questions = [(*question, chance.choice(["DO", "DO", "AD", ""])) for question in itertools.product(NAMES, TYPES)]
    chance.shuffle(questions)
    with peers.unbound(served.stubs, [served.anchor], options=['local-zone: "test." nodefault']) as unbound:
        forward = ["--forward", unbound] if mode == "forwarding" else []
        with daemon("recursor", *served.flags, *forward) as recursor:
            answers = {
                question: [ask(port, *question) for port in (recursor.port, unbound.port)] for question in questions
            }
    assert {question: pair for question, pair in answers.items() if pair[0] != pair[1]} == {}
    assert {"ad", "servfail", "nxdomain"} <= {word for ours, _ in answers.values() for word in ours}


def test_delv_validates_through_the_recursor(served):
    _, _, _, tag, algorithm, digest_type, digest = [".", *served.anchor.split()][-7:]
    keys = served.directory / "delv.keys"
    keys.write_text(f'trust-anchors {{ . static-ds {tag} {algorithm} {digest_type} "{digest}"; }};')
    with daemon("recursor", *served.flags) as recursor:
        for name in ("x.wild.secure.test", "y.wild.secure.test", "nope.secure.test", "nopf.secure.test"):
            done = peers.run("delv", "@127.0.0.1", "-p", recursor.port, "-a", keys, name, expect=None)
            assert "fully validated" in done.stdout, done.stdout + done.stderr
