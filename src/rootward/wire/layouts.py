"""The fields of each record type. Its text form, its checks and its canonical form follow from them."""

from dataclasses import dataclass

from rootward.wire import old_forms as old
from rootward.wire import rare_fields as rare
from rootward.wire import rtypes
from rootward.wire.fields import (
    ALGORITHM,
    BASE64,
    BITMAP,
    DIGEST_TYPE,
    DURATION,
    HASH,
    HEX,
    IPV4,
    IPV6,
    NAME,
    OPTIONAL_BASE64,
    SALT,
    STRING,
    STRINGS,
    TIME,
    TYPE,
    U8,
    U16,
    U32,
    Field,
    Tail,
)


@dataclass(frozen=True, slots=True)
class Layout:
    fields: tuple[Field, ...]
    tail: Tail | None = None


def _numbers(mnemonics: str) -> frozenset[int]:
    return frozenset(map(rtypes.from_text, mnemonics.split()))


_SIGNATURE_FIELDS = (TYPE, ALGORITHM, U8, U32, TIME, TIME, U16, NAME)
_DECLARED = {
    "A": Layout((IPV4,)),
    "AAAA": Layout((IPV6,)),
    "NS MD MF CNAME MB MG MR PTR NSAP-PTR DNAME": Layout((NAME,)),
    "SOA": Layout((NAME, NAME, U32, DURATION, DURATION, DURATION, DURATION)),
    "MX AFSDB RT KX LP": Layout((U16, NAME)),
    "MINFO RP TALINK": Layout((NAME, NAME)),
    "TXT SPF AVC NINFO RESINFO WALLET": Layout((), STRINGS),
    "SRV": Layout((U16, U16, U16, NAME)),
    "NAPTR": Layout((U16, U16, STRING, STRING, STRING, NAME)),
    "CAA": Layout((U8, rare.CAA_TAG), rare.LONG_STRING),
    "URI": Layout((U16, U16), rare.LONG_STRING),
    "SSHFP": Layout((U8, U8), HEX),
    "TLSA SMIMEA": Layout((U8, U8, U8), HEX),
    "DNSKEY CDNSKEY RKEY": Layout((U16, U8, ALGORITHM), BASE64),
    "KEY": Layout((old.KEY_FLAGS, old.KEY_PROTOCOL, ALGORITHM), OPTIONAL_BASE64),
    "RRSIG": Layout(_SIGNATURE_FIELDS, BASE64),
    "SIG": Layout(_SIGNATURE_FIELDS, OPTIONAL_BASE64),
    "DS CDS DLV TA": Layout((U16, ALGORITHM, DIGEST_TYPE), HEX),
    "NSEC": Layout((NAME,), BITMAP),
    "NSEC3": Layout((U8, U8, U16, SALT, HASH), BITMAP),
    "NSEC3PARAM": Layout((U8, U8, U16, SALT)),
    "ZONEMD": Layout((U32, U8, U8), HEX),
    "CSYNC": Layout((U32, U16), BITMAP),
    "DSYNC": Layout((TYPE, rare.DSYNC_SCHEME, U16, NAME)),
    "DHCID OPENPGPKEY HHIT BRID": Layout((), BASE64),
    "HINFO": Layout((STRING, STRING)),
    "X25": Layout((STRING,)),
    "ISDN": Layout((STRING,), rare.OPTIONAL_STRING),
    "GPOS": Layout((STRING, STRING, STRING)),
    "PX": Layout((U16, NAME, NAME)),
    "NXT": Layout((NAME,), rare.NXT_BITMAP),
    "EID NIMLOC": Layout((), HEX),
    "NSAP": Layout((), rare.NSAP_ADDRESS),
    "ATMA": Layout((), rare.ATM_ADDRESS),
    "A6": Layout((), rare.A6_ADDRESS),
    "SINK": Layout((U8, U8, U8), OPTIONAL_BASE64),
    "DOA": Layout((U32, U32, U8, STRING), rare.DOA_DATA),
    "NID L64": Layout((U16, rare.LOCATOR64)),
    "L32": Layout((U16, IPV4)),
    "EUI48": Layout((rare.EUI48,)),
    "EUI64": Layout((rare.EUI64,)),
}
LAYOUTS = {rtype: layout for mnemonics, layout in _DECLARED.items() for rtype in _numbers(mnemonics)}

BY_DNSPYTHON = _numbers("WKS LOC CERT APL IPSECKEY HIP SVCB HTTPS AMTRELAY")
"""Types with a grammar of their own, whose text form is dnspython's work."""

COMPRESSED = _numbers("NS MD MF CNAME SOA MB MG MR PTR MINFO MX")
"""RFC 3597 §4: only the types of RFC 1035 may be sent with compressed names."""

LOWERCASED = COMPRESSED | _numbers("RP AFSDB RT SIG PX NXT NAPTR KX SRV DNAME A6 RRSIG")
"""RFC 4034 §6.2, without NSEC and HINFO (RFC 6840 §5.1)."""
