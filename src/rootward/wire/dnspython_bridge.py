"""Conversions through dnspython, which is imported only when one is needed."""

from typing import TYPE_CHECKING

from rootward.wire import names, rtypes
from rootward.wire.errors import TextError, WireError

if TYPE_CHECKING:
    import dns.rdata
    import dns.rrset

_IN = 1


def rdata_from_text(rtype: int, text: str, origin: bytes | None) -> bytes:
    import dns.exception
    import dns.name
    import dns.rdata

    base = dns.name.from_wire(origin, 0)[0] if origin else None
    try:
        codec = dns.name.IDNA_2008_Practical
        wire = dns.rdata.from_text(_IN, rtype, text, base, relativize=False, idna_codec=codec).to_wire()  # type: ignore[arg-type]
    except Exception as error:  # Its parsers let many kinds of exception through.
        cause = str(error) or "bad syntax"
        raise TextError(f"this is not a valid {rtypes.to_text(rtype)} record: {cause}") from None
    return wire or b""


def _decode(rtype: int, rdata: bytes) -> "dns.rdata.Rdata | None":
    import dns.exception
    import dns.rdata

    try:
        return dns.rdata.from_wire(_IN, rtype, rdata, 0, len(rdata))  # type: ignore[arg-type]
    except dns.exception.DNSException:
        return None


def check_rdata(rtype: int, rdata: bytes) -> None:
    is_future_relay = rtype == rtypes.BY_MNEMONIC["AMTRELAY"] and len(rdata) > 1 and rdata[1] & 0x7F > 3
    if not is_future_relay and _decode(rtype, rdata) is None:
        raise WireError("its fields are malformed")


def rdata_to_text(rtype: int, rdata: bytes) -> str | None:
    """None unless the text reads back as the very same bytes, since those are what is signed."""
    decoded = _decode(rtype, rdata)
    if decoded is None:
        return None
    try:
        text = decoded.to_text().strip()
        faithful = text.isascii() and text.isprintable() and rdata_from_text(rtype, text, names.ROOT) == rdata
    except ValueError:
        return None
    return text if faithful else None


def to_rrset(owner: bytes, rtype: int, ttl: int, rdatas: tuple[bytes, ...]) -> "dns.rrset.RRset":
    import dns.name
    import dns.rdata
    import dns.rrset

    generic = [dns.rdata.GenericRdata(_IN, rtype, rdata) for rdata in rdatas]  # type: ignore[arg-type]
    items = [_decode(rtype, item.data) or item for item in generic]
    if len({item.covers() for item in items}) > 1:  # A name's SIGs are one RRset, which dnspython holds only undecoded.
        items = list(generic)
    return dns.rrset.from_rdata_list(dns.name.from_wire(owner, 0)[0], ttl, items)
