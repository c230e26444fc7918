"""The small rules of the validator that no whole look-up shows."""

import pytest

from rootward import limits
from rootward.validator.budget import Budget
from rootward.wire import names, rtypes
from support.hierarchy import Hierarchy, key_of, outcome, records, with_signature

ZONE = names.from_text("example.")


@pytest.mark.parametrize(("next_name", "security"), [("n.example.", "secure"), ("m.example.", "bogus")])
def test_an_nsec_that_points_to_itself_away_from_the_apex_denies_nothing(next_name, security):
    """RFC 4034 §4.1.1. Read as the end of the chain, it would cover every other name."""
    world = Hierarchy()
    apex = records("example.", "NSEC", "a.example. NS SOA RRSIG NSEC DNSKEY")
    covering = records("m.example.", "NSEC", f"{next_name} A RRSIG NSEC")
    proof = [*with_signature(apex, key_of("example.")), *with_signature(covering, key_of("example."))]
    world.forge("mm.example.", "A", authority=proof, rcode="NXDOMAIN")
    assert outcome(world.resolve("mm.example."))[0] == security


def test_a_refund_gives_back_what_was_spent():
    budget = Budget(ZONE, rtypes.A)
    budget.spend(limits.UPSTREAM_QUERIES, 4)
    budget.refund(limits.UPSTREAM_QUERIES)
    assert budget.spent(limits.UPSTREAM_QUERIES) == 3
