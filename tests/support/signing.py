"""Sign zones at a fixed moment, and tamper with the result as text."""

import sys
from dataclasses import replace

import dns.dnssec
import dns.name
import dns.rdatatype
import dns.zone

import rootward
from rootward.dnssec import signatures
from rootward.keys.key import generate
from rootward.wire import names, rdata, rtypes
from rootward.wire.rrset import RRset
from support.zones import zone_text

NOW, STAMP = 1_767_225_600, "20260101000000"
HOUR, DAY = 3600, 86400
APEX = b"\7example\0"
DENIALS = {"nsec": {}, "nsec3": {"nsec3": True}, "opt-out": {"opt_out": True}}
_TAKEN = []


def new_key(algorithm=13, role="csk", **timing):
    """A key of example., whose tag no other key from here has. `timing` is in seconds from NOW."""
    key = generate(APEX, algorithm, role, NOW - 100 * DAY, bits=1024, others=_TAKEN)
    _TAKEN.append(key.dnskey)
    return replace(key, timing={**key.timing, **{event: NOW + offset for event, offset in timing.items()}})


KEY = new_key()


def zone_of(body=""):
    return rootward.Zone.from_text(zone_text(body))


def signed_text(body="", keys=(KEY,), **options):
    return rootward.sign_zone(zone_of(body), keys, **{"now": NOW} | options).to_text()


def verified(text, **options):
    return rootward.verify_zone(rootward.Zone.from_text(text, "example."), **{"now": NOW} | options)


def codes(result, severity=None):
    """Of a report or an exception."""
    return {finding.code for finding in result.findings if severity in (None, finding.severity)}


def records(text, rtype=None, owner=None):
    """As (owner, TTL, type, the fields of the data). "RRSIG A" selects the signatures that cover A."""
    rows = [line.split(None, 4) for line in text.splitlines()]
    return [(row[0], int(row[1]), row[3], row[4].split()) for row in rows if _is_selected(row, rtype, owner)]


def _is_selected(row, rtype, owner):
    return (rtype is None or f"{row[3]} {row[4]} ".startswith(f"{rtype} ")) and owner in (None, row[0].lower())


def without(text, rtype, owner=None):
    kept = [line for line in text.splitlines(True) if not _is_selected(line.split(None, 4), rtype, owner)]
    assert len(kept) < len(text.splitlines()), f"there is no {owner} {rtype}"
    return "".join(kept)


def dnskey_line(dnskey, rtype="DNSKEY"):
    return f"example. 3600 IN {rtype} {rdata.to_text(rtypes.DNSKEY, dnskey.to_wire())}\n"


def signature_by(key, rrset, inception, expiration):
    signer = signatures.KeySigner(key)
    head, data = signer.prepare(rrset, signatures.label_count(rrset.owner), inception, expiration)
    return head + signer.sign(data)


def forged(text, owner, rtype, *values, key=KEY, ttl=300):
    """With one RRset replaced or added, and rightly signed, so that only its content can be at fault."""
    for selection in (rtype, f"RRSIG {rtype}"):
        text = without(text, selection, owner) if records(text, selection, owner) else text
    number = dns.rdatatype.from_text(rtype)
    rdatas = tuple(dns.rdata.from_text("IN", rtype, value).to_wire() for value in values)
    rrset = RRset(names.from_text(owner), int(number), ttl, rdatas)
    signature = signature_by(key, rrset, NOW - HOUR, NOW + 14 * DAY)
    return text + "\n".join([*rrset.signed_by((signature,)).to_lines(), ""])


def validate_with_dnspython(text, now=NOW):
    """Raises unless each signature validates on its own. Gives how many there are."""
    zone = dns.zone.from_text(text, "example.", relativize=False)
    keys, count = {zone.origin: zone.find_rdataset(zone.origin, "DNSKEY")}, 0
    for name, _, rrsig in zone.iterate_rdatas():
        if rrsig.rdtype == dns.rdatatype.RRSIG:
            rrset = zone.find_rrset(name, rrsig.type_covered)
            dns.dnssec.validate_rrsig(rrset, rrsig, keys, now=now, policy=dns.dnssec.allow_all_policy)
            count += 1
    assert count == len(records(text, "RRSIG"))
    return count


def hashed(name):
    return dns.dnssec.nsec3_hash(name, None, 0, 1).lower() + ".example."


def set_span_size(monkeypatch, size):
    """Makes a small zone take many batches."""
    rootward.sign_zone  # noqa: B018 (imports the signer)
    for name, module in list(sys.modules.items()):
        if name.startswith("rootward.") and hasattr(module, "SPAN_SIZE"):
            monkeypatch.setattr(module, "SPAN_SIZE", size)
