"""RFC 4035 §3.1.5: a transfer has all of a zone's DNSSEC records."""

import dns.message

from support.serving import Rig
from support.zones import AWKWARD


def test_a_transfer_has_every_ds_nsec_and_rrsig_of_the_zone_without_the_do_bit(tmp_path):
    with Rig(tmp_path, AWKWARD, 'sign = true\nallow-transfer = ["127.0.0.1"]') as server:
        wires = server.exchange(dns.message.make_query("example.", "AXFR").to_wire())
        held = [line.split("\t") for line in server.zone().to_text().splitlines()]
    rrsets = [rrset for wire in wires for rrset in dns.message.from_wire(wire, one_rr_per_rrset=True).answer]
    for rdtype in ("DNSKEY", "DS", "NSEC", "RRSIG"):
        expected = [row for row in held if row[3] == rdtype]
        assert 0 < len(expected) == sum(rrset.rdtype.name == rdtype for rrset in rrsets)
