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
    HASH_ALGORITHM,
    HEX,
    IPV4,
    IPV6,
    NAME,
    OPTIONAL_BASE64,
    OPTIONAL_HEX,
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
    """The fields of one type's data in order, and a last field that takes the rest."""

    fields: tuple[Field, ...]
    tail: Tail | None = None


_SIGNATURE_FIELDS = (TYPE, ALGORITHM, U8, U32, TIME, TIME, U16, NAME)
_BY_MNEMONICS = {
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
    "SSHFP": Layout((U8, U8), OPTIONAL_HEX),
    "TLSA SMIMEA": Layout((U8, U8, U8), HEX),
    "DNSKEY CDNSKEY RKEY": Layout((old.KEY_FLAGS, old.KEY_PROTOCOL, ALGORITHM), BASE64),
    "KEY": Layout((old.KEY_FLAGS, old.KEY_PROTOCOL, ALGORITHM), OPTIONAL_BASE64),
    "RRSIG": Layout(_SIGNATURE_FIELDS, BASE64),
    "SIG": Layout(_SIGNATURE_FIELDS, OPTIONAL_BASE64),
    "DS CDS DLV TA": Layout((U16, ALGORITHM, DIGEST_TYPE), HEX),
    "NSEC": Layout((NAME,), BITMAP),
    "NSEC3": Layout((HASH_ALGORITHM, U8, U16, SALT, HASH), BITMAP),
    "NSEC3PARAM": Layout((HASH_ALGORITHM, U8, U16, SALT)),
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
LAYOUTS = {rtype: layout for mnemonics, layout in _BY_MNEMONICS.items() for rtype in rtypes.set_of(mnemonics)}

COMPRESSED = rtypes.set_of("NS MD MF CNAME SOA MB MG MR PTR MINFO MX")
"""The types that may be sent with compressed names: only those of RFC 1035 (RFC 3597 §4)."""

LOWERCASED = COMPRESSED | rtypes.set_of("RP AFSDB RT SIG PX NXT NAPTR KX SRV DNAME A6 RRSIG")
"""The types whose names are in lower case in canonical form: RFC 4034 §6.2, without NSEC and HINFO (RFC 6840 §5.1)."""

INTERPRETED = LOWERCASED | rtypes.set_of("A AAAA DS KEY NSEC NSEC3")
"""Signing, serving or validating reads the fields of these types wherever they stand."""

INTERPRETED_AT_APEX = rtypes.set_of("DNSKEY CDS CDNSKEY NSEC3PARAM ZONEMD")
"""The types whose fields are read only at the apex. Elsewhere their data is opaque, like that of all other types."""

KNOWN_TO_ALL = rtypes.set_of(
    "A NS CNAME SOA PTR HINFO MINFO MX TXT RP AFSDB RT KEY AAAA LOC SRV NAPTR KX CERT DNAME APL DS SSHFP IPSECKEY "
    "RRSIG NSEC DNSKEY DHCID NSEC3 NSEC3PARAM TLSA SMIMEA CDS CDNSKEY OPENPGPKEY CSYNC ZONEMD SVCB HTTPS SPF NID L32 "
    "L64 LP EUI48 EUI64 URI CAA"
)
"""The types that BIND 9.18, Knot 3.2 and NSD 4.6 all know by name."""

FIXED = rtypes.set_of("NID L32 L64 LP EUI48 EUI64")
"""Types of a simple, fixed form. No server loads malformed data of these types."""
