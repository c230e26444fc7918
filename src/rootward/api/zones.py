"""Sign and verify zones."""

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
    """A signed copy of the zone, already verified. Raises ZoneError.

    With `previous`, the serial ends above that version's, and its signatures are kept while they are right.
    With `jobs` over 1, guard the main module as `multiprocessing` asks.
    The `dialect` "rfc2065" or "rfc2535" signs with KEY, SIG and NXT. Without one, a zone loses those.
    A key signs either with a dialect or without, and never both ways.
    """
    timing = Timing.choose(times.or_now(now), validity=_span(validity))
    settings = Settings(timing, nsec3, opt_out, zonemd, algorithm_policy=policy.named(algorithm_policy))
    listed = list(keys)
    if dialect:
        signed = legacy_sign.sign_zone(zone, listed, dialects.named(dialect), settings, previous).zone
    elif unfit := list(keyring.old_keys_among(listed)):
        raise ZoneError(*unfit)
    else:
        with Workers(jobs) as workers:
            earlier = sign.Previous(previous) if previous else None
            signed = sign.sign_zone(modernised(zone), listed, settings, workers, earlier).zone
    for key in listed:
        if key.record_type == rtypes.DNSKEY:
            key.used_as.add(rtypes.KEY if dialect else rtypes.DNSKEY)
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
    """Everything that is wrong with a signed zone. `anchors` is DS or DNSKEY text that its apex must match.

    A zone is judged by KEY, SIG and NXT only if its `dialect` is given.
    """
    if dialect:
        trusted = boot.read_texts(anchors) if anchors else None
        return legacy_verify.verify_zone(
            zone, dialects.named(dialect), times.or_now(now), trusted, _span(expires_within)
        )
    with Workers(jobs) as workers:
        return verify.verify_zone(
            zone,
            times.or_now(now),
            workers,
            verify.VerifyOptions(trust.from_texts(anchors, zone.apex), _span(expires_within)),
        )


def _span(span: timedelta | float | None) -> int | None:
    return None if span is None else int(span.total_seconds() if isinstance(span, timedelta) else span)
