"""Ways to make an honest response untrue. Each function changes the response in place."""

import base64

import dns.dnssec
import dns.message
import dns.name
import dns.rcode
import dns.rdatatype
import dns.rrset

from trees import copies, keys
from trees.content import FALSE_NETWORK
from trees.model import Role, Signing, is_within

_FALSE_ADDRESS = f"{FALSE_NETWORK}250"
_NEGATIVE_TTL = 300


def forge(response, zone, role):
    """The response has the address of the zone's `bank`."""
    name = response.question[0].name
    if role is Role.ALTERS:
        response.answer[0] = _false_address(name)
    elif role is Role.STRIPS:
        response.answer = [_false_address(name)]
    elif role is Role.REPLAYS_WILDCARD:
        other = _honest(zone, "x.wild", "A")
        response.answer = [dns.rrset.from_rdata_list(name, rrset.ttl, rrset) for rrset in other.answer]
        response.authority = other.authority
    else:
        other = _honest(zone, "banj", "A") if role is Role.DENIES_NAME else _honest(zone, "bank", "TXT")
        response.answer = []
        response.authority = other.authority
        response.set_rcode(other.rcode())


def overreach(response, zone):
    """Speak for the target of an alias in another zone, as a server does that has a leftover copy of that zone."""
    aliases = [rrset for rrset in response.answer if rrset.rdtype == dns.rdatatype.CNAME]
    if not aliases or is_within(str(aliases[-1][0].target), zone.origin):
        return
    if response.question[0].rdtype == dns.rdatatype.A:
        response.answer.append(_false_address(aliases[-1][0].target))
    else:
        response.set_rcode(dns.rcode.NXDOMAIN)


def deny_to_order(response, zone):
    """Deny the type with a record that spans this name alone, and lists none of the types that the name has."""
    name = response.question[0].name
    if zone.signing is Signing.NSEC:
        denial = dns.rrset.from_text(name, _NEGATIVE_TTL, "IN", "NSEC", f"\\000.{name} HINFO RRSIG NSEC")
    else:
        hashed = dns.dnssec.nsec3_hash(name, None, 0, "SHA1")
        following = base64.b32hexencode((int(hashed, 32) + 1).to_bytes(20)).decode()
        denial = dns.rrset.from_text(
            zone.name(hashed), _NEGATIVE_TTL, "IN", "NSEC3", f"1 0 0 - {following} HINFO RRSIG"
        )
    signature = dns.dnssec.sign(
        denial,
        keys.private_key(zone.origin),
        dns.name.from_text(zone.origin),
        keys.dnskey(zone.origin),
        inception=zone.signed_at - copies.TTL,
        lifetime=copies.VALIDITY,
    )
    response.authority = [rrset for rrset in response.authority if dns.rdatatype.SOA in (rrset.rdtype, rrset.covers)]
    response.authority += [denial, dns.rrset.from_rdata(denial.name, _NEGATIVE_TTL, signature)]


def _false_address(name):
    return dns.rrset.from_text(name, copies.TTL, "IN", "A", _FALSE_ADDRESS)


def _honest(zone, labels, rdtype):
    query = dns.message.make_query(zone.name(labels), rdtype, want_dnssec=True)
    return dns.message.from_wire(copies.authority(zone, Role.CURRENT).handle(query.to_wire(), tcp=True))
