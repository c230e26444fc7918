"""All that was asked and answered on the way to a name. It is what `--save` writes, and all that judging reads."""

from msgspec import Struct

from rootward.wire.records import Ds

VERSION = 1


class Exchange(Struct, omit_defaults=True):
    name: bytes
    rtype: int
    response: bytes = b""
    error: str = ""
    was_truncated: bool = False


class Host(Struct, omit_defaults=True):
    """One address of a name server, as a server of one zone."""

    name: str
    address: str
    port: int
    exchanges: list[Exchange] = []
    silence: str = ""
    """How it failed to answer at all."""
    tcp_fault: str = ""
    edns_fault: str = ""

    def __str__(self) -> str:
        return f"{self.name} ({self.address})" if self.name and self.address else self.name or self.address


class ZoneSurvey(Struct, omit_defaults=True):
    apex: bytes
    hosts: list[Host] = []
    delegated_to: list[bytes] = []
    """The names in the parent's referral, if one was seen."""


class Survey(Struct):
    version: int
    name: bytes
    rtype: int
    now: int
    anchors: list[tuple[bytes, Ds]]
    is_through_one_server: bool = False
    zones: list[ZoneSurvey] = []
    """A parent comes before its children."""
    targets: list[bytes] = []
    """The name, and those that its aliases lead to."""
    resolvers: list[Host] = []
    """Those between this machine and the zones, each asked for the keys of a trust anchor."""
