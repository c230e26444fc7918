"""The library's functions to sign and verify zones."""

from collections.abc import Iterable
from datetime import datetime, timedelta

from rootward.dnssec import anchors as trust
from rootward.findings.errors import ZoneError
from rootward.keys import policy
from rootward.keys.key import Key
from rootward.legacy import boot, dialects, keyring
from rootward.legacy import sign as legacy_sign
from rootward.legacy import verify as legacy_verify
from rootward.legacy.modernise import modernised
from rootward.parallel import Workers
from rootward.signer import sign
from rootward.signer.settings import Settings, Timing
from rootward.wire import rtypes, times
from rootward.zone.zone import Zone
from rootward.zonecheck import verify
from rootward.zonecheck.verify import Report


def sign_zone(
    zone: Zone,
    keys: Iterable[Key],
    *,
    nsec3: bool | None = None,
    opt_out: bool = False,
    zonemd: bool = False,
    previous: Zone | None = None,
    validity: timedelta | float | None = None,
    algorithm_policy: str = "current",
    now: datetime | float | None = None,
    jobs: int = 1,
    dialect: str | None = None,
) -> Zone:
    """Return a signed copy of the zone, already verified. Raises ZoneError.

    With `previous`, the serial ends above that version's, and its signatures are reused while they are valid.
    With `jobs` over 1, guard the main module as `multiprocessing` asks.
    The `dialect` "rfc2065" or "rfc2535" signs with KEY, SIG and NXT. Without a dialect, a zone loses those records.
    A key signs either with a dialect or without, never both.
    """
    timing = Timing.choose(times.or_now(now), validity=_to_seconds(validity))
    settings = Settings(timing, nsec3, opt_out, zonemd, algorithm_policy=policy.named(algorithm_policy))
    key_list = list(keys)
    if dialect:
        signed = legacy_sign.sign_zone(zone, key_list, dialects.named(dialect), settings, previous).zone
    elif findings := list(keyring.legacy_keys_among(key_list)):
        raise ZoneError(*findings)
    else:
        with Workers(jobs) as workers:
            earlier = sign.PreviousVersion(previous) if previous else None
            signed = sign.sign_zone(modernised(zone), key_list, settings, workers, earlier).zone
    signed_as = rtypes.KEY if dialect else rtypes.DNSKEY
    for key in key_list:
        if key.record_type == rtypes.DNSKEY:
            key.used_as.add(signed_as)
    return signed


def verify_zone(
    zone: Zone,
    *,
    anchors: Iterable[str] = (),
    expires_within: timedelta | float | None = None,
    now: datetime | float | None = None,
    jobs: int = 1,
    dialect: str | None = None,
) -> Report:
    """Report everything that is wrong with a signed zone.

    `anchors` is DS or DNSKEY text that the zone's apex must match.

    A zone is judged by KEY, SIG and NXT only if its `dialect` is given.
    """
    if dialect:
        trusted = boot.read_texts(anchors) if anchors else None
        return legacy_verify.verify_zone(
            zone, dialects.named(dialect), times.or_now(now), trusted, _to_seconds(expires_within)
        )
    with Workers(jobs) as workers:
        moment = times.or_now(now)
        options = verify.VerifyOptions(trust.from_texts(anchors, zone.apex), _to_seconds(expires_within))
        return verify.verify_zone(zone, moment, workers, options)


def _to_seconds(duration: timedelta | float | None) -> int | None:
    if duration is None:
        return None
    if isinstance(duration, timedelta):
        return int(duration.total_seconds())
    return int(duration)
