"""Conversions through dnspython, which is imported only when one is needed."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import dns.rdata
    import dns.rrset

_IN = 1


def _decode(rtype: int, rdata: bytes) -> "dns.rdata.Rdata | None":
    import dns.exception
    import dns.rdata

    try:
        return dns.rdata.from_wire(_IN, rtype, rdata, 0, len(rdata))  # type: ignore[arg-type]
    except dns.exception.DNSException:
        return None


def to_rrset(owner: bytes, rtype: int, ttl: int, rdatas: tuple[bytes, ...]) -> "dns.rrset.RRset":
    """The records as a dnspython RRset. Data that dnspython cannot decode stays in the generic form."""
    import dns.name
    import dns.rdata
    import dns.rrset

    generic = [dns.rdata.GenericRdata(_IN, rtype, rdata) for rdata in rdatas]  # type: ignore[arg-type]
    items = [_decode(rtype, item.data) or item for item in generic]
    if len({item.covers() for item in items}) > 1:  # A name's SIGs are one RRset, which dnspython holds only undecoded.
        items = list(generic)
    return dns.rrset.from_rdata_list(dns.name.from_wire(owner, 0)[0], ttl, items)
