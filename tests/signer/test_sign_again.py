import pytest

from rootward import Zone
from rootward.parallel import Workers
from rootward.signer.settings import Settings, Timing, next_serial
from rootward.signer.sign import PreviousVersion, denial_of, sign_zone
from rootward.wire.times import parse_timestamp
from support.signing import (
    DAY,
    DENIALS,
    HOUR,
    KEY,
    NOW,
    new_key,
    records,
    set_span_size,
    signed_text,
    validate_with_dnspython,
    verified,
    zone_of,
)

BODY = "$GENERATE 1-20 host$ A 192.0.2.$\n"
either_trust = pytest.mark.parametrize("is_intact", [True, False], ids=["intact", "unknown"])


def again(previous, body=BODY, *, is_intact=False, keys=(KEY,), now=NOW + DAY, denial="nsec", **timing):
    """The new text, and the RRsets that were signed anew. It is checked here rather than by the signer."""
    settings = Settings(Timing.choose(now, **timing), **DENIALS[denial])
    earlier = PreviousVersion(Zone.from_text(previous), is_intact)
    outcome = sign_zone(zone_of(body), list(keys), settings, Workers(), earlier, verify=False)
    text, old = outcome.zone.to_text(), records(previous, "RRSIG")
    fresh = [(row[0], row[3][0]) for row in records(text, "RRSIG") if row not in old]
    assert verified(text, now=now).ok
    assert (outcome.made, outcome.made + outcome.kept) == (len(fresh), validate_with_dnspython(text, now))
    return outcome, set(fresh) - {("example.", "SOA")}


@either_trust
@pytest.mark.parametrize("denial", DENIALS)
def test_an_unchanged_zone_needs_only_its_soa_signed(monkeypatch, is_intact, denial):
    set_span_size(monkeypatch, 4)
    outcome, _ = again(signed_text(BODY, **DENIALS[denial]), is_intact=is_intact, denial=denial)
    assert (outcome.made, outcome.zone.serial) == (1, 2)


@either_trust
@pytest.mark.parametrize(
    ("edit", "expected"),
    [
        ("host1 A 192.0.2.99", {("host1.example.", "A")}),
        ("host1 60 A 192.0.2.1", {("host1.example.", "A")}),
        ("zz TXT x", {("zz.example.", "TXT"), ("zz.example.", "NSEC"), ("ns.example.", "NSEC")}),
        ("host1 NS ns", {("host1.example.", "NSEC")}),
    ],
)
def test_an_edit_renews_just_what_it_touches(is_intact, edit, expected):
    assert again(signed_text(BODY), BODY + edit, is_intact=is_intact)[1] == expected


def test_a_signature_beside_tampered_data_is_not_kept():
    previous = signed_text(BODY + "www A 192.0.2.80").replace("192.0.2.80", "192.0.2.66")
    assert again(previous, BODY + "www A 192.0.2.66")[1] == {("www.example.", "A")}


def test_a_signature_made_for_another_ttl_is_not_kept():
    previous = signed_text("www 77 A 192.0.2.80").replace("\t77\t", "\t66\t")
    assert again(previous, "www 66 A 192.0.2.80")[1] == {("www.example.", "A")}


@either_trust
@pytest.mark.parametrize(
    ("options", "keeps"),
    [
        ({"now": NOW + 8 * DAY + 12 * HOUR - 1}, True),
        ({"now": NOW + 9 * DAY}, False),
        ({"now": NOW + 30 * DAY}, False),
        ({"now": NOW - DAY}, False),
        ({"refresh": 13 * DAY}, False),
        ({"validity": 2 * DAY}, False),
        ({"inception": NOW}, False),
        ({"expiration": NOW + 30 * DAY}, False),
    ],
)
def test_signatures_are_kept_until_due_and_only_if_the_options_allow_them(is_intact, options, keeps):
    outcome, _ = again(signed_text(BODY), is_intact=is_intact, **options)
    assert (outcome.made == 1) if keeps else (outcome.kept == 0)


@either_trust
def test_a_retired_keys_signatures_are_replaced(is_intact):
    keys = [KEY, new_key(role="zsk", Inactive=HOUR), new_key(role="zsk", Activate=HOUR)]
    outcome, _ = again(signed_text(BODY, keys), keys=keys, is_intact=is_intact)
    assert {int(row[3][6]) for row in records(outcome.zone.to_text(), "RRSIG A")} == {keys[2].tag}


def test_by_default_signatures_start_an_hour_back_and_end_within_12_hours_of_14_days():
    rows = [row[3] for row in records(signed_text(BODY), "RRSIG")]
    ends = {parse_timestamp(fields[4]) - NOW for fields in rows}
    assert {fields[5] for fields in rows} == {"20251231230000"}
    assert len(ends) > 5 and 13 * DAY + 12 * HOUR <= min(ends) < max(ends) <= 14 * DAY


def test_the_first_expiration_counts_kept_signatures():
    outcome, _ = again(signed_text(BODY))
    assert outcome.first_expiration == min(parse_timestamp(r[3][4]) for r in records(outcome.zone.to_text(), "RRSIG"))


@pytest.mark.parametrize(("offset", "is_kept"), [(-1, False), (0, True), (1, False)])
def test_a_given_inception_keeps_only_the_signatures_that_have_it(offset, is_kept):
    timing = Timing.choose(NOW, inception=NOW - DAY)
    assert timing.may_keep(NOW - DAY + offset, timing.expiration) == is_kept


def test_jitter_never_ends_a_signature_before_it_starts():
    timing = Timing.choose(NOW, inception=NOW + 14 * DAY - HOUR)
    assert timing.inception < timing.expiration - timing.jitter


@pytest.mark.parametrize(
    "options",
    [
        {"validity": 0},
        {"validity": DAY, "expiration": NOW + DAY},
        {"validity": DAY, "refresh": DAY},
        {"validity": 69 * 365 * DAY},
        {"jitter": 9 * DAY},
        {"inception": NOW + 15 * DAY},
    ],
)
def test_contradictory_times_are_refused(options):
    with pytest.raises(ValueError, match=r"validity|signature"):
        Timing.choose(NOW, **options)


@pytest.mark.parametrize(
    ("mode", "given", "previous", "expected"),
    [
        ("keep", 5, None, 5),
        ("keep", 5, 4, 5),
        ("keep", 5, 5, 6),
        ("keep", 5, 9, 10),
        ("keep", 5, 2**32 - 1, 5),
        ("keep", 2**31, 0, 1),
        ("increment", 5, None, 6),
        ("increment", 5, 6, 7),
        ("increment", 2**32 - 1, None, 1),
        ("keep", 2**32 - 1, 2**32 - 1, 1),
        ("keep", 0, None, 0),
        ("unixtime", 5, None, NOW),
        ("unixtime", 5, NOW, NOW + 1),
        ("unixtime", 2026010100, None, 2026010101),
        ("date", 5, None, 2026010100),
        ("date", 5, 2026010107, 2026010108),
    ],
)
def test_the_serial_follows_its_mode_and_ends_above_the_previous_one(mode, given, previous, expected):
    assert next_serial(mode, given, previous, NOW) == expected


@pytest.mark.parametrize("kind", DENIALS)
def test_a_signed_zone_shows_its_kind_of_denial(kind):
    assert denial_of(Zone.from_text(signed_text(**DENIALS[kind]))) == kind
