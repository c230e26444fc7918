"""The record of every query and response from the root down to a name.

It is all that `judge` reads. `explain --save` writes it, so the fields' names are a stored format.
"""

from msgspec import Struct

from rootward.wire.records import Ds

VERSION = 1
NO_ROUTE = "cannot be reached from this machine"
"""The failure of an address to which this machine has no route. It is stored, and compared when judging."""


class Exchange(Struct, omit_defaults=True):
    """One question to one server, and the response in wire form."""

    name: bytes
    rtype: int
    response: bytes = b""
    error: str = ""
    """Why there is no response, in words that follow the server's name."""
    was_truncated: bool = False


class Host(Struct, omit_defaults=True):
    """One address of a name server, as a server of one zone."""

    name: str
    address: str
    port: int
    exchanges: list[Exchange] = []
    silence: str = ""
    """How the server failed to answer any query. It is empty if the server answers."""
    tcp_fault: str = ""
    """How the server failed over TCP, if it did."""
    edns_fault: str = ""
    """How the server failed a query with EDNS, if it did."""

    def __str__(self) -> str:
        if self.name and self.address:
            return f"{self.name} ({self.address})"
        return self.name or self.address


class ZoneSurvey(Struct, omit_defaults=True):
    """One zone's servers, with what each answered."""

    apex: bytes
    hosts: list[Host] = []
    delegated_to: list[bytes] = []
    """The name servers in the parent's referral, if a referral was seen."""


class Survey(Struct):
    """Everything that was collected for one name and type."""

    version: int
    name: bytes
    rtype: int
    now: int
    anchors: list[tuple[bytes, Ds]]
    is_through_one_server: bool = False
    """Whether every query went to one given server, instead of to each zone's own servers."""
    zones: list[ZoneSurvey] = []
    """A parent comes before its children."""
    targets: list[bytes] = []
    """The name, and each name that a CNAME or DNAME leads to from there."""
    resolvers: list[Host] = []
    """The resolvers that this machine uses. Each was asked for the DNSKEY RRset of a trust anchor's zone."""
