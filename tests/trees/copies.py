"""The copy of a zone that a server holds: the current one, or a stale one with other addresses in it."""

import functools

import rootward
from trees import keys
from trees.content import FALSE_NETWORK, TRUE_NETWORK
from trees.model import STALE, Role, Signing

TTL = 3600
VALIDITY = 14 * 86400


def authority(zone, role):
    return _authority(zone, role if role in STALE else Role.CURRENT)


@functools.lru_cache(maxsize=2048)
def _authority(zone, role):
    text = "".join(f"{record.name} {TTL} IN {record.rdtype} {record.data}\n" for record in zone.records)
    # Unsigned data in an opt-out span is rightly taken as insecure, so no resolver could tell that it is stale.
    passes_for_opted_out = role is Role.UNSIGNED_COPY and zone.signing is Signing.OPT_OUT
    if role in STALE and not passes_for_opted_out:
        text = text.replace(TRUE_NETWORK, FALSE_NETWORK)
    plain = rootward.Zone.from_text(text, origin=zone.origin)
    if zone.signing is Signing.UNSIGNED or role is Role.UNSIGNED_COPY:
        return rootward.Authority([plain])
    signed = rootward.sign_zone(
        plain,
        [keys.signing_key(zone.origin, generation=int(role is Role.COPY_WITH_OTHER_KEY))],
        nsec3=zone.signing is not Signing.NSEC,
        opt_out=zone.signing is Signing.OPT_OUT,
        now=zone.signed_at - 3 * VALIDITY if role is Role.EXPIRED_COPY else zone.signed_at,
        validity=VALIDITY,
    )
    return rootward.Authority([signed])
