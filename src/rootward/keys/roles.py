"""The roles that a new key can have, and the flags that each gives to its DNSKEY or KEY record."""

from rootward.wire.records import SECURE_ENTRY_POINT, ZONE_KEY

ROLE_FLAGS = {
    "csk": ZONE_KEY | SECURE_ENTRY_POINT,
    "ksk": ZONE_KEY | SECURE_ENTRY_POINT,
    "zsk": ZONE_KEY,
    "host": 0x0200,
    "user": 0,
}
