import pytest

from rootward import Zone
from rootward.keys import policy
from rootward.parallel import Workers
from rootward.wire.records import Dnskey
from rootward.zonecheck.verify import VerifyOptions, verify_zone
from support.signing import (
    DAY,
    KEY,
    NOW,
    codes,
    dnskey_line,
    forged,
    hashed,
    new_key,
    records,
    signed_text,
    verified,
    without,
)
from support.zones import zone_text

BODY = "www A 192.0.2.80\n*.wild A 192.0.2.2\nsub NS ns.sub\nns.sub A 192.0.2.3\na.empty TXT x"
NSEC, NSEC3, OPT_OUT = signed_text(BODY), signed_text(BODY, nsec3=True), signed_text(BODY, opt_out=True)
WWW = "www.example."


def errors(text, **options):
    return codes(verified(text, **options), "error")


def lines(rows):
    return "".join(f"{owner} {ttl} IN {rtype} {' '.join(fields)}\n" for owner, ttl, rtype, fields in rows)


def removed(text, rtype, owner):
    return without(without(text, rtype, owner), f"RRSIG {rtype}", owner)


def with_nsec3_field(text, name, index, value):
    ((owner, _, _, fields),) = records(text, "NSEC3", hashed(name))
    return forged(text, owner.lower(), "NSEC3", " ".join([*fields[:index], value, *fields[index + 1 :]]))


def unlinked(text, *names):
    """The NSEC3 chain closed over some names, and validly signed."""
    for name in names:
        following = records(text, "NSEC3", hashed(name))[0][3][4]
        text = removed(text, "NSEC3", hashed(name))
        owner, _, _, fields = next(row for row in records(text, "NSEC3") if row[3][4].lower() == hashed(name)[:32])
        text = forged(text, owner.lower(), "NSEC3", " ".join([*fields[:4], following, *fields[5:]]))
    return text


def with_keys(text, *dnskeys, key=KEY):
    values = [dnskey_line(dnskey).split(None, 4)[4] for dnskey in dnskeys]
    return forged(text, "example.", "DNSKEY", *values, key=key)


def with_www_signature(text, index, value):
    ((*head, fields),) = records(NSEC, "RRSIG A", WWW)
    return text + lines([(*head, [*fields[:index], value, *fields[index + 1 :]])])


BARE_WWW = without(NSEC, "RRSIG A", WWW)
FAULTS = [
    ("zone-unsigned", lambda: zone_text()),
    ("zone-unsigned", lambda: without(NSEC, "DNSKEY")),
    ("signature-invalid", lambda: NSEC.replace("192.0.2.80", "192.0.2.81")),
    ("signature-invalid", lambda: NSEC + f"{WWW} 3600 A 192.0.2.81"),
    ("signature-invalid", lambda: with_www_signature(NSEC, 3, "7200")),
    ("signature-missing", lambda: BARE_WWW),
    ("signature-missing", lambda: without(NSEC, "RRSIG")),
    ("signature-missing", lambda: without(NSEC3, "RRSIG NSEC3", hashed(WWW))),
    ("signature-key-unknown", lambda: with_www_signature(BARE_WWW, 6, str(KEY.tag ^ 1))),
    ("signer-wrong", lambda: with_www_signature(BARE_WWW, 7, "other.")),
    ("algorithm-missing", lambda: with_www_signature(BARE_WWW, 1, "200")),
    ("signature-labels", lambda: with_www_signature(BARE_WWW, 2, "3")),
    ("signature-labels", lambda: wildcard_expanded()),
    ("signature-ttl", lambda: NSEC.replace(f"{WWW}\t3600\tIN\tA", f"{WWW}\t60\tIN\tA")),
    ("signature-unexpected", lambda: forged(NSEC, "sub.example.", "NS", "ns.sub.example.")),
    ("signature-unexpected", lambda: forged(NSEC, "ns.sub.example.", "A", "192.0.2.3")),
    ("signature-unexpected", lambda: with_www_signature(NSEC, 0, "MX")),
    ("denial-missing", lambda: removed(NSEC, "NSEC", "sub.example.")),
    ("denial-missing", lambda: without(without(NSEC, "NSEC"), "RRSIG NSEC")),
    ("denial-missing", lambda: without(without(OPT_OUT, "NSEC3"), "RRSIG NSEC3")),
    ("denial-missing", lambda: unlinked(NSEC3, "sub.example.")),
    ("denial-missing", lambda: unlinked(OPT_OUT, WWW)),
    ("denial-missing", lambda: unlinked(OPT_OUT, "empty.example.")),
    ("denial-chain-broken", lambda: forged(NSEC, WWW, "NSEC", "zz.example. A RRSIG NSEC")),
    ("denial-chain-broken", lambda: removed(removed(NSEC, "A", WWW), "NSEC", WWW)),
    ("denial-chain-broken", lambda: with_nsec3_field(NSEC3, WWW, 4, "0" * 32)),
    ("denial-bitmap", lambda: forged(NSEC, WWW, "NSEC", "example. A MX RRSIG NSEC")),
    ("denial-bitmap", lambda: forged(NSEC, WWW, "TXT", "x")),
    ("denial-bitmap", lambda: with_nsec3_field(NSEC3, WWW, 5, "MX")),
    ("denial-bitmap", lambda: forged(NSEC3, "sub.example.", "DS", f"1 13 2 {'00' * 32}")),
    ("denial-missing", lambda: forged(OPT_OUT, "sub.example.", "DS", f"1 13 2 {'00' * 32}")),
    ("denial-unexpected", lambda: forged(NSEC, "empty.example.", "NSEC", "a.empty.example. RRSIG NSEC")),
    ("denial-unexpected", lambda: NSEC + "ns.sub.example. 300 NSEC example. A"),
    ("denial-unexpected", lambda: forged(NSEC, WWW, "NSEC", "example. A RRSIG NSEC", "example. A")),
    ("denial-unexpected", lambda: removed(NSEC3, "A", WWW)),
    ("nsec3-unusable", lambda: with_nsec3_field(NSEC3, WWW, 1, "2")),
    ("nsec3-unusable", lambda: removed(NSEC3, "NSEC3PARAM", "example.")),
    ("nsec3-unusable", lambda: forged(NSEC3, "example.", "NSEC3PARAM", "1 1 0 -")),
    ("nsec3-unusable", lambda: forged(NSEC3, "example.", "NSEC3PARAM", "2 0 0 -")),
]


def wildcard_expanded():
    text = signed_text("* A 192.0.2.80\nwww A 192.0.2.80")
    ((_, *signature),) = records(text, "RRSIG A", "*.example.")
    return without(text, "RRSIG A", WWW) + lines([(WWW, *signature)])


@pytest.mark.parametrize("text", [NSEC, NSEC3, OPT_OUT], ids=["nsec", "nsec3", "opt-out"])
def test_a_valid_zone_has_no_findings_in_any_order_of_lines(text):
    report = verified("".join(reversed(text.splitlines(True))), anchors=[KEY.ds()])
    assert (report.findings, report.signatures) == ([], len(records(text, "RRSIG")))


@pytest.mark.parametrize(("code", "damaged"), FAULTS, ids=[code for code, _ in FAULTS])
def test_each_fault_is_found_and_nothing_else_is_blamed(code, damaged):
    assert errors(damaged()) == {code}


def test_a_signature_with_a_ttl_of_its_own_is_only_a_warning():
    report = verified(NSEC.replace(f"{WWW}\t3600\tIN\tRRSIG", f"{WWW}\t60\tIN\tRRSIG"))
    assert report.ok
    assert codes(report, "warning") == {"signature-ttl"}


def test_all_faults_are_reported_with_their_names():
    report = verified(without(NSEC.replace("192.0.2.80", "192.0.2.81"), "RRSIG TXT"))
    assert {(finding.code, finding.name, finding.type) for finding in report.findings} == {
        ("signature-invalid", WWW, "A"),
        ("signature-missing", "a.empty.example.", "TXT"),
    }


@pytest.mark.parametrize(
    ("days", "within", "expected"),
    [
        (-1, None, {("signature-not-yet-valid", "error")}),
        (10, None, set()),
        (10, 3 * DAY, set()),
        (10, 5 * DAY, {("signature-expires-soon", "error")}),
        (12, None, {("signature-expires-soon", "warning")}),
        (12, 3 * DAY, {("signature-expires-soon", "error")}),
        (15, None, {("signature-expired", "error")}),
    ],
)
def test_time_is_judged(days, within, expected):
    report = verified(NSEC, now=NOW + days * DAY, expires_within=within)
    assert {(finding.code, finding.severity) for finding in report.findings} == expected


def test_an_unsigned_delegation_may_be_added_only_under_opt_out():
    addition = "new.deep.example. 60 NS ns.example.\n"
    assert (errors(OPT_OUT + addition), errors(NSEC3 + addition)) == (set(), {"denial-missing"})


def test_only_the_nsec3_that_covers_an_unlisted_delegation_must_have_opt_out():
    """RFC 5155 §7.1."""
    text = signed_text("www A 192.0.2.80\nmail A 192.0.2.25", opt_out=True) + "new.example. 60 IN NS ns.example.\n"
    chain = {owner.lower(): fields for owner, _, _, fields in records(text, "NSEC3")}
    covering = max((owner for owner in chain if owner < hashed("new.example.")), default=max(chain))
    for owner, (algorithm, _, *rest) in chain.items():
        cleared = forged(text, owner, "NSEC3", " ".join([algorithm, "0", *rest]))
        assert errors(cleared) == ({"denial-missing"} if owner == covering else set())


def test_harmless_leftovers_are_warnings():
    spare = with_www_signature(NSEC, 6, str(KEY.tag ^ 1))
    stray = forged(NSEC3, "0" * 32 + ".example.", "NSEC3", f"1 0 0 ab {'0' * 32}")
    for text, code in ((spare, "signature-key-unknown"), (stray, "nsec3-stray")):
        assert verified(text).ok and codes(verified(text)) == {code}


def test_every_algorithm_must_sign_every_rrset():
    text = signed_text(BODY, [KEY, new_key(15)])
    assert errors(without(text, "RRSIG A 15", WWW)) == {"algorithm-missing"}


def test_an_algorithm_that_signs_nothing_is_a_warning_until_an_anchor_names_it():
    standby = new_key(15)
    text = with_keys(NSEC, KEY.dnskey, standby.dnskey)
    assert verified(text).ok and codes(verified(text)) == {"algorithm-unused"}
    assert errors(text, anchors=[KEY.ds(), standby.ds()]) == {"anchor-mismatch"}


def test_an_anchor_must_name_a_key_that_signs_the_key_set():
    zsk = new_key(role="zsk")
    text = signed_text(keys=[KEY, zsk])
    assert errors(text, anchors=[zsk.ds()]) == errors(text, anchors=[new_key().ds()]) == {"anchor-mismatch"}
    assert errors(text, anchors=[zsk.ds(), KEY.ds(4)]) == errors(text, anchors=[dnskey_line(KEY.dnskey)]) == set()
    assert errors(text, anchors=[KEY.ds().replace("example.", "other.")]) == {"anchor-elsewhere"}


def test_a_revoked_keys_signature_proves_nothing():
    key = new_key(Revoke=-1)
    text = forged(signed_text(BODY, [KEY, key]), WWW, "A", "192.0.2.80", key=key.as_of(NOW))
    assert errors(text) == {"algorithm-missing"}


@pytest.mark.parametrize("revoked", [[], [Dnskey(385, 3, 13, KEY.dnskey.public_key)]], ids=["alone", "revoked key"])
def test_a_zone_whose_signatures_cannot_be_checked_does_not_pass(revoked):
    unknown = Dnskey(257, 3, 200, b"key")
    rows = [(*head, [f[0], "200", *f[2:6], str(unknown.tag), *f[7:]]) for *head, f in records(NSEC, "RRSIG")]
    text = without(without(NSEC, "RRSIG"), "DNSKEY") + lines(rows) + "".join(map(dnskey_line, [unknown, *revoked]))
    assert errors(text) == {"algorithm-unknown"}


def test_a_signature_by_a_malformed_key_is_an_error():
    broken = Dnskey(256, 3, 13, b"short")
    assert errors(with_www_signature(with_keys(NSEC, KEY.dnskey, broken), 6, str(broken.tag))) == {"key-unusable"}


def test_an_outdated_algorithm_is_a_warning_unless_a_policy_is_given():
    zone = Zone.from_text(signed_text(keys=[new_key(5)], algorithm_policy="sha1"))
    lax, strict = (verify_zone(zone, NOW, Workers(), VerifyOptions(algorithm_policy=p)) for p in (None, policy.CURRENT))
    assert lax.ok and codes(lax) == {"algorithm-outdated"}
    assert codes(strict, "error") == {"algorithm-refused"}


def test_rsasha1_cannot_be_used_with_nsec3():
    key = new_key(5)
    assert "algorithm-without-nsec3" in errors(with_keys(NSEC3, key.dnskey, key=key))
