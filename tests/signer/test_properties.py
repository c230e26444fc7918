"""Any zone signs and verifies, and any damage to it is found. dnspython gives the second opinion."""

import dns.name
import dns.rdata
import dns.zone
import pytest
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st
from msgspec import structs

from rootward import ZoneError
from rootward.dnssec.signatures import KeySet, KeySigner
from rootward.wire import names
from rootward.wire.rrset import RRset
from rootward.zonecheck.verify_signatures import SignatureChecker
from support.signing import (
    APEX,
    DAY,
    DENIALS,
    HOUR,
    KEY,
    NOW,
    hashed,
    new_key,
    records,
    set_span_size,
    signed_text,
    validate_with_dnspython,
    verified,
)
from support.zones import AWKWARD, zone_text

ED25519 = new_key(15)
CONTENT = [
    ["A 192.0.2.1", "A 192.0.2.200"],
    ['TXT "Text"', r'TXT "a" "\000\"\255"'],
    ["MX 1 Mail.Example.", "MX 1 a.example.", "AAAA 2001:db8::1"],
    ["CNAME Target.Test."],
    ["DNAME Target.Test."],
    ["NS NS.Test."],
    ["NS ns.test.", "A 192.0.2.53"],
    ["NS ns.test.", f"DS 1 13 2 {'ab' * 32}"],
    [r"TYPE65280 \# 0", "SRV 0 0 1 Host.Test."],
]
LABELS = st.sampled_from(["a", "B", "ab", "*", r"\000", r"a\000", r"\001", r"a\.b", r"\255", "_x"])
OWNERS = st.lists(LABELS, min_size=1, max_size=4).map(".".join)
BODIES = st.dictionaries(OWNERS, st.sampled_from(CONTENT), max_size=14).map(
    lambda nodes: "".join(f"{owner} {record}\n" for owner, content in nodes.items() for record in content)
)
each_denial = pytest.mark.parametrize("denial", DENIALS)


def expected_chain(body, denial):
    """The owners of the denial records in order, by RFC 4035 §2.3 and RFC 5155 §7.1."""
    zone = dns.zone.from_text(zone_text(body), relativize=False)
    types = {name: {rdataset.rdtype.name for rdataset in node} for name, node in zone.items()}
    cuts = [name for name in types if name != zone.origin and types[name] & {"NS", "DNAME"}]
    names = [name for name in types if not any(name != cut and name.is_subdomain(cut) for cut in cuts)]
    if denial == "nsec":
        return sorted(names)
    if denial == "opt-out":
        names = [name for name in names if types[name] & {"NS", "DS", "SOA"} != {"NS"}]
    closed = {name.split(depth)[1] for name in names for depth in range(2, len(name) + 1)}
    return sorted(dns.name.from_text(hashed(name)) for name in closed)


def is_refused(lines):
    try:
        return not verified("".join(lines), anchors=[ED25519.ds()]).ok
    except ZoneError:
        return True


def signed_lines(text):
    """The numbers of the lines that hold a signature or a record which one covers."""
    covered = {(owner.lower(), fields[0]) for owner, _, _, fields in records(text, "RRSIG")}
    return [n for n, row in enumerate(records(text)) if row[2] == "RRSIG" or (row[0].lower(), row[2]) in covered]


@each_denial
@settings(max_examples=50)
@given(body=BODIES, size=st.sampled_from([1, 2, 5, 1000]))
def test_any_zone_signs_and_verifies(denial, body, size):
    with pytest.MonkeyPatch.context() as monkeypatch:
        set_span_size(monkeypatch, size)
        text = signed_text(body, **DENIALS[denial])
    report = verified(text, anchors=[KEY.ds()])
    assert report.ok and report.signatures == validate_with_dnspython(text)
    chain, denial_records = expected_chain(body, denial), records(text, "NSEC" if denial == "nsec" else "NSEC3")
    following = [fields[0] if denial == "nsec" else f"{fields[4]}.example." for *_, fields in denial_records]
    assert [dns.name.from_text(owner) for owner, *_ in denial_records] == chain
    assert [dns.name.from_text(name) for name in following] == chain[1:] + chain[:1]


@each_denial
@settings(max_examples=80)
@given(body=BODIES, data=st.data())
def test_changing_any_bit_of_any_signed_record_is_found(denial, body, data):
    text = signed_text(body, [ED25519], **DENIALS[denial])
    lines, number = text.splitlines(True), data.draw(st.sampled_from(signed_lines(text)))
    owner, ttl, _, rtype, value = lines[number].split(None, 4)
    original = dns.rdata.from_text("IN", rtype, value)
    wire = bytearray(original.to_wire() or b"\0")
    wire[data.draw(st.integers(0, len(wire) - 1))] ^= 1 << data.draw(st.integers(0, 7))
    assume(rtype in ("NSEC", "TXT") or wire.lower() != original.to_wire().lower())
    lines[number] = f"{owner} {ttl} IN {rtype} \\# {len(wire)} {wire.hex()}\n"
    assert is_refused(lines)


@each_denial
@settings(max_examples=40)
@given(body=BODIES, data=st.data())
def test_removing_any_signed_rrset_with_its_signatures_is_found(denial, body, data):
    text = signed_text(body, [ED25519], **DENIALS[denial])
    rrsets = [(owner.lower(), fields[0] if rtype == "RRSIG" else rtype) for owner, _, rtype, fields in records(text)]
    victim = rrsets[data.draw(st.sampled_from(signed_lines(text)))]
    assert is_refused(line for line, rrset in zip(text.splitlines(True), rrsets, strict=True) if rrset != victim)


@each_denial
def test_removing_any_one_signed_line_of_an_awkward_zone_is_found(denial):
    text = signed_text(AWKWARD, [ED25519], **DENIALS[denial])
    lines = text.splitlines(True)
    assert not is_refused(lines)
    assert [lines[n] for n in signed_lines(text) if not is_refused(lines[:n] + lines[n + 1 :])] == []


@given(
    owner=st.sampled_from(["www.example.", "*.example.", "WWW.example."]),
    labels=st.sampled_from([1, 2, 2, 3]),
    inception=st.sampled_from([-HOUR, -HOUR, 0, 1]),
    expiration=st.sampled_from([14 * DAY, 14 * DAY, 3 * DAY, HOUR, -1]),
    keys=st.lists(st.sampled_from([KEY, KEY, ED25519, new_key(15)]), max_size=2),
    algorithms=st.sampled_from([{13}, {13, 15}]),
    change=st.sampled_from([{}, {}, {"ttl": 1}, {"signature_ttl": 1}, {"rdatas": ()}, {"rdatas": (bytes(4),)}]),
)
@settings(max_examples=600)
@example("www.example.", 2, -HOUR, 14 * DAY, [KEY], {13}, {})
def test_the_fast_path_passes_only_what_the_plain_one_does(
    owner, labels, inception, expiration, keys, algorithms, change
):
    rrset, signatures = RRset(names.from_text(owner), 1, 300, (b"abcd",)), []
    for signer in map(KeySigner, keys):
        head, data = signer.prepare(rrset, labels, NOW + inception, NOW + expiration)
        signatures.append(head + signer.sign(data))
    rrset = structs.replace(rrset.signed_by(tuple(signatures)), **change)
    fast, plain = (
        SignatureChecker(KeySet(APEX, [KEY.dnskey, ED25519.dnskey]), frozenset(algorithms), NOW, None) for _ in range(2)
    )
    findings = [finding for undecided in fast.fast_check([rrset]) for finding in fast.check(undecided, is_own=True)]
    assert findings == list(plain.check(rrset, is_own=True))
    assert (fast.checked, fast.first_expiration) == (plain.checked, plain.first_expiration)
