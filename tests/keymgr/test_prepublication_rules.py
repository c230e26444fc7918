"""Each rule of the pre-publication check, on both sides of its boundary."""

import pytest
from msgspec import structs

from rootward import Zone, sign_zone
from rootward.keymgr import prepublication
from rootward.keymgr.history import VERSION, History, ServedVersion
from rootward.keymgr.prepublication import Requirements
from rootward.keys.ds import make_ds
from rootward.parallel import Workers
from rootward.rollover.policy import Policy
from rootward.rollover.state import Cached, DsObservation, State
from rootward.rollover.version_check import layout_of
from support import legacy
from support.serving import GRANT, Rig
from support.signing import APEX, DAY, NOW, dnskey_line, forged, new_key, zone_of

KSK, ZSK, NEW_KSK, NEW_ZSK = (new_key(role=role) for role in ("ksk", "zsk", "ksk", "zsk"))
UNSIGNED = zone_of()


def signed(*keys, body=""):
    return sign_zone(zone_of(body), keys, now=NOW, validity=20 * DAY)


LAST, OTHER_ZSK, OTHER_KSK = signed(KSK, ZSK), signed(KSK, NEW_ZSK), signed(NEW_KSK, ZSK)
LIFE = prepublication.ValidityPeriod.of(LAST, NOW)
NONE, ENTRY = frozenset(), frozenset({KSK.dnskey})
DS_SEEN = DsObservation(frozenset({make_ds(APEX, KSK.dnskey)}), ENTRY, 3600, NOW)
NO_DS_SEEN = DsObservation(NONE, NONE, 0, NOW)


def history_of(zone=LAST, *, signed_until=NOW + DAY, served=None, **state):
    layout = layout_of(zone)
    versions = State((Cached(layout.published, layout.key_signers),), (Cached(layout.zone_signers),))
    return History(VERSION, versions.but(**state), first_expiration=signed_until, served=served)


def judged(zone, last=LAST, history=None, now=NOW, **required):
    """The severity of each finding, by its code."""
    findings = prepublication.check_given_chain(zone, last, history, Policy(), Requirements(**required), now)
    return {finding.code: finding.severity for finding in findings}


@pytest.mark.parametrize(
    ("before", "after", "is_reported"), [(15, 10, True), (16, 11, False), (5, 1, False), (6, 1, True), (5, 50, False)]
)
def test_a_zone_has_shrunk_if_a_third_of_its_names_and_at_least_five_are_gone(before, after, is_reported):
    assert len(list(prepublication.check_size("example.", before, after, refuses=False))) == is_reported


@pytest.mark.parametrize(
    ("hosts", "removed", "added", "expected"),
    [(13, 5, 0, "REFUSED"), (14, 5, 0, "NOERROR"), (4, 4, 0, "NOERROR"), (5, 5, 1, "NOERROR"), (6, 6, 1, "REFUSED")],
)
def test_an_update_is_held_to_the_same_measure_less_the_names_that_it_adds(tmp_path, hosts, removed, added, expected):
    body = "".join(f"h{number} TXT x\n" for number in range(hosts))
    lines = [f"delete h{number}" for number in range(removed)] + [f"add new{n} 60 TXT x" for n in range(added)]
    with Rig(tmp_path, body, f"refuse-shrink = true\n{GRANT}") as server:
        assert server.update(*lines) == expected


@pytest.mark.parametrize(("excess", "is_reported"), [(0, False), (1, True)])
def test_the_soas_expiry_may_exceed_the_signatures_life_by_a_tenth(excess, is_reported):
    expire = LIFE.length * 11 // 10 + excess
    zone = Zone.from_text(LAST.to_text().replace(" 1209600 ", f" {expire} "))
    assert len(list(prepublication.check_soa_expiry(zone, NOW))) == is_reported


@pytest.mark.parametrize(
    ("required", "severity"),
    [
        ({}, "error"),
        ({"verifies": True}, "error"),
        ({"may_go_unsigned": True}, "warning"),
        ({"follows_primary": True}, "warning"),
        ({"follows_primary": True, "verifies": True}, "error"),
    ],
)
def test_signatures_may_be_dropped_only_if_the_operator_or_an_unverified_primary_says_so(required, severity):
    assert judged(UNSIGNED, **required) == {"signatures-dropped": severity}


@pytest.mark.parametrize(("now", "is_reported"), [(LIFE.expiration, True), (LIFE.expiration + 1, False)])
def test_dropping_signatures_that_have_expired_does_no_harm(now, is_reported):
    assert bool(judged(UNSIGNED, now=now)) == is_reported


@pytest.mark.parametrize(("is_off", "is_reported"), [(True, False), (False, True)])
def test_signatures_may_be_dropped_once_dnssec_has_been_turned_off(is_off, is_reported):
    assert bool(judged(UNSIGNED, history=History(VERSION, State(is_off=is_off)))) == is_reported


def test_turning_dnssec_off_counts_only_once_no_key_is_published():
    assert judged(UNSIGNED, history=history_of(is_off=True, signed_until=NOW - 1)) == {"signatures-dropped": "error"}


@pytest.mark.parametrize(
    ("last", "history", "is_rejected"),
    [
        pytest.param(UNSIGNED, history_of(seen=DS_SEEN), True, id="a DS was seen"),
        pytest.param(LAST, history_of(), True, id="a DS may be out"),
        pytest.param(None, history_of(), True, id="nothing was served before"),
        pytest.param(UNSIGNED, history_of(), False, id="it is live unsigned"),
        pytest.param(None, history_of(signed_until=NOW - 1), False, id="the keys are out of use"),
    ],
)
def test_a_zone_stays_signed_while_a_ds_may_be_out(last, history, is_rejected):
    assert ("ds-still-out" in judged(UNSIGNED, last, history)) == is_rejected


@pytest.mark.parametrize(
    ("is_secondary", "required", "is_rejected"),
    [
        (True, {}, False),
        (False, {}, True),
        (True, {"names_its_keys": True}, True),
        (True, {"follows_primary": True}, True),
    ],
)
def test_the_primary_of_a_signing_secondary_is_rightly_unsigned(is_secondary, required, is_rejected):
    history = history_of(seen=DS_SEEN, served=ServedVersion((), NOW + DAY, is_secondary))
    assert ("ds-still-out" in judged(UNSIGNED, None, history, **required)) == is_rejected


@pytest.mark.parametrize(
    ("state", "severity"),
    [
        ({}, "error"),
        ({"seen": DS_SEEN}, "error"),
        ({"seen": NO_DS_SEEN}, "warning"),
        ({"seen": NO_DS_SEEN, "asked": ENTRY}, "error"),
        ({"seen": NO_DS_SEEN, "ds_sets": (Cached(ENTRY, ttl=3600),)}, "error"),
        ({"seen": NO_DS_SEEN, "ds_sets": (Cached(ENTRY),)}, "warning"),
    ],
)
def test_a_sudden_change_of_keys_is_harmless_only_where_the_ds_is_known_to_be_gone(state, severity):
    assert set(judged(OTHER_ZSK, history=history_of(**state), verifies=True).values()) == {severity}


@pytest.mark.parametrize(
    ("now", "severities"),
    [
        (LIFE.inception - 1, set()),
        (LIFE.inception, {"error"}),
        (LIFE.expiration - 4 * DAY, {"error"}),
        (LIFE.expiration - 2 * DAY, {"warning"}),
        (LIFE.expiration, {"warning"}),
        (LIFE.expiration + 1, set()),
    ],
)
def test_a_sudden_change_of_zsk_is_rejected_until_the_last_version_is_about_to_expire(now, severities):
    assert set(judged(OTHER_ZSK, now=now, verifies=True).values()) == severities


def test_a_sudden_change_of_ksk_is_rejected_to_the_end_unless_an_anchor_vouches_for_it():
    assert set(judged(OTHER_KSK, now=LIFE.expiration, verifies=True).values()) == {"error"}
    assert not judged(OTHER_KSK, verifies=True, anchors={APEX: [make_ds(APEX, NEW_KSK.dnskey)]})


@pytest.mark.parametrize(
    ("last", "signed_until", "severity"),
    [(None, NOW, "error"), (LAST, NOW, "error"), (None, NOW - 1, "warning"), (OTHER_KSK, NOW, "warning")],
)
def test_the_ds_that_was_seen_binds_while_the_history_is_in_use_and_fits_the_last_version(last, signed_until, severity):
    history = history_of(seen=DS_SEEN, signed_until=signed_until)
    assert judged(OTHER_KSK, last, history)["ds-mismatch"] == severity


@pytest.mark.parametrize(
    ("retiring", "last", "now", "required", "is_rejected"),
    [
        pytest.param({ZSK}, OTHER_ZSK, LIFE.expiration, {}, True, id="its key has retired"),
        pytest.param({ZSK, NEW_KSK}, OTHER_ZSK, NOW, {}, True, id="others have too"),
        pytest.param(set(), OTHER_ZSK, NOW, {}, False, id="its key is another signer's"),
        pytest.param({ZSK}, LAST, NOW, {}, False, id="the last version is not the history's"),
        pytest.param({ZSK}, OTHER_ZSK, LIFE.expiration + 1, {}, False, id="the last version has expired"),
        pytest.param({ZSK}, OTHER_ZSK, NOW, {"follows_primary": True}, False, id="it comes from a primary"),
    ],
)
def test_an_old_output_is_rejected_once_the_keys_have_moved_on(retiring, last, now, required, is_rejected):
    history = history_of(OTHER_ZSK, ds_sets=(Cached(ENTRY),), retiring=frozenset(key.dnskey for key in retiring))
    assert ("error" in judged(LAST, last, history, now, **required).values()) == is_rejected


@pytest.mark.parametrize(
    ("seen", "no_ds_since", "words"),
    [(DS_SEEN, None, "seen to have a DS"), (NO_DS_SEEN, NOW, "caches may"), (None, None, "may have been submitted")],
)
def test_the_reason_why_a_ds_may_be_out_is_given(seen, no_ds_since, words):
    assert words in prepublication.describe_ds(structs.replace(history_of(seen=seen), no_ds_since=no_ds_since))


def test_a_catalog_that_cannot_be_read_gives_findings():
    findings = prepublication.check_content(UNSIGNED, None, Requirements(is_catalog=True), NOW, Workers(1))
    assert any(finding.is_error for finding in findings)


def test_a_zone_is_no_catalog_unless_it_is_said_to_be():
    assert not list(prepublication.check_content(UNSIGNED, None, Requirements(), NOW, Workers(1)))


@pytest.mark.parametrize(("verifies", "expected"), [(True, {"key-used-early": "error"}), (False, {})])
def test_only_a_verified_version_is_compared_with_the_last_beyond_its_apex(verifies, expected):
    dnskeys = [dnskey_line(key.dnskey).partition("DNSKEY ")[2] for key in (KSK, ZSK, NEW_ZSK)]
    text = forged(LAST.to_text(), "example.", "DNSKEY", *dnskeys, key=KSK, ttl=3600)
    text = forged(text, "www.example.", "A", "192.0.2.80", key=NEW_ZSK)
    assert judged(Zone.from_text(text), verifies=verifies) == expected


def signed_the_old_way(algorithm):
    return sign_zone(UNSIGNED, [legacy.key("example.", "rfc2535", algorithm=algorithm)], now=NOW, dialect="rfc2535")


@pytest.mark.parametrize(
    ("algorithm", "required", "now", "severity"),
    [
        pytest.param("RSAMD5", {"verifies": True}, NOW, "error", id="other keys"),
        pytest.param("RSAMD5", {}, NOW, "warning", id="not verified"),
        pytest.param("RSAMD5", {"verifies": True}, NOW + 400 * DAY, "warning", id="the last version has expired"),
        pytest.param("RSAMD5", {"verifies": True, "may_go_unsigned": True}, NOW, "error", id="it is not unsigned"),
        pytest.param(None, {"verifies": True}, NOW, "error", id="unsigned"),
        pytest.param(None, {"verifies": True, "may_go_unsigned": True}, NOW, "warning", id="told to go unsigned"),
    ],
)
def test_a_verified_legacy_version_binds_the_next_until_it_expires(algorithm, required, now, severity):
    zone = signed_the_old_way(algorithm) if algorithm else UNSIGNED
    assert set(judged(zone, signed_the_old_way("RSASHA1"), now=now, **required).values()) == {severity}
