"""What a tree is made of. Names are absolute text in lower case."""

from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple


class Signing(Enum):
    UNSIGNED = auto()
    NSEC = auto()
    NSEC3 = auto()
    OPT_OUT = auto()


class Quirk(Enum):
    """How a server, or the path to it, treats all messages."""

    NONE = auto()
    SILENT = auto()
    TCP_SILENT = auto()
    TCP_CLOSED = auto()
    FORMERR_WITH_QUESTION = auto()
    FORMERR_HEADER_ONLY = auto()
    FORMERR_ECHOES_OPT = auto()
    FORMERR_FALSE_COUNTS = auto()
    DROPS_LARGE = auto()
    TRAILING_BYTES = auto()
    TWO_OPTS = auto()
    ADDITIONAL_CUT_SHORT = auto()
    """Unbound rejects such a message, so a resolver may use it but need not."""
    ADDITIONAL_BAD_ADDRESS = auto()


NO_TCP = (Quirk.TCP_SILENT, Quirk.TCP_CLOSED)
NO_EDNS = (Quirk.FORMERR_WITH_QUESTION, Quirk.FORMERR_HEADER_ONLY, Quirk.FORMERR_ECHOES_OPT, Quirk.FORMERR_FALSE_COUNTS)


class Role(Enum):
    """How a server treats one zone."""

    CURRENT = auto()
    OVERREACHES = auto()
    """It adds false claims about the targets of aliases that leave the zone."""
    MADE_TO_ORDER = auto()
    """It signs each denial of a type as it is asked, and leaves the name's other types out of the bitmap."""

    REFUSED = auto()
    SERVFAIL = auto()
    UPWARD = auto()
    UPWARD_WITH_AA = auto()

    EXPIRED_COPY = auto()
    UNSIGNED_COPY = auto()
    COPY_WITH_OTHER_KEY = auto()

    BALANCER_DROPS = auto()
    BALANCER_SERVFAIL = auto()
    BALANCER_NOTIMP = auto()

    ALTERS = auto()
    STRIPS = auto()
    DENIES_NAME = auto()
    DENIES_TYPE = auto()
    REPLAYS_WILDCARD = auto()


LAME = (Role.REFUSED, Role.SERVFAIL, Role.UPWARD, Role.UPWARD_WITH_AA)
STALE = (Role.EXPIRED_COPY, Role.UNSIGNED_COPY, Role.COPY_WITH_OTHER_KEY)
BALANCERS = (Role.BALANCER_DROPS, Role.BALANCER_SERVFAIL, Role.BALANCER_NOTIMP)
"""They answer only type A, and say that empty non-terminals do not exist."""
FORGERS = (Role.ALTERS, Role.STRIPS, Role.DENIES_NAME, Role.DENIES_TYPE, Role.REPLAYS_WILDCARD)
"""They forge the address of the zone's `bank`, and nothing else."""


class Question(NamedTuple):
    name: str
    rdtype: str

    def __str__(self):
        return f"{self.name} {self.rdtype}"


class Record(NamedTuple):
    name: str
    rdtype: str
    data: str

    def __str__(self):
        return " ".join(self)


@dataclass(eq=False)
class Server:
    address: str
    round_trip: float = 0.0
    quirk: Quirk = Quirk.NONE
    losses: int = 0
    """For one question in three, this many datagrams are lost before one gets through."""
    roles: dict["Zone", Role] = field(default_factory=dict, repr=False)


class Host(NamedTuple):
    """The target of an NS record."""

    name: str
    home: "Zone"
    """The zone that has its address record."""
    server: Server | None
    """None if the name does not exist."""


@dataclass(eq=False)
class Zone:
    origin: str
    parent: "Zone | None" = field(repr=False)
    signing: Signing
    signed_at: int
    has_ds: bool
    hosts: list[Host] = field(default_factory=list, repr=False)
    records: list[Record] = field(default_factory=list, repr=False)

    @property
    def lineage(self):
        """The zones from the root down to this one."""
        return [*self.parent.lineage, self] if self.parent else [self]

    @property
    def is_secure(self):
        return all(zone.has_ds for zone in self.lineage)

    @property
    def servers(self):
        return [host.server for host in self.hosts if host.server]

    def name(self, labels):
        return f"{labels}.{self.origin.lstrip('.')}"


@dataclass
class Round:
    """The zones and servers at one time, and what is asked of them."""

    zones: list[Zone]
    servers: dict[str, Server]
    lanes: list[list[Question]]
    """The questions in a lane are asked in order. The lanes run side by side."""

    @property
    def questions(self):
        return [question for lane in self.lanes for question in lane]


@dataclass
class Tree:
    seed: int
    rounds: list[Round]
    """There is a second round if a zone moves to other servers."""

    @property
    def root(self):
        return self.rounds[0].zones[0]


def is_within(name, origin):
    return origin in (".", name) or name.endswith(f".{origin}")


def parent_of(name):
    return name.partition(".")[2] or "."


def holder(zones, question):
    """The closest of the zones, or None. A DS record belongs to the parent, if that is among them."""
    enclosing = [zone for zone in zones if is_within(question.name, zone.origin)]
    closest = max(enclosing, key=lambda zone: len(zone.origin), default=None)
    if closest and question == (closest.origin, "DS") and closest.parent in enclosing:
        return closest.parent
    return closest


def describe(round_):
    lines = []
    for zone in round_.zones:
        lines.append(f"{zone.origin} {zone.signing.name}, {'secure' if zone.is_secure else 'insecure'}")
        lines += [f"    {host.name} {_describe_server(host.server, zone)}" for host in zone.hosts]
    return "\n".join(lines)


def _describe_server(server, zone):
    if server is None:
        return "does not exist"
    words = [server.address, f"{server.round_trip} s", server.roles[zone].name]
    if server.quirk is not Quirk.NONE:
        words.append(server.quirk.name)
    if server.losses:
        words.append(f"loses {server.losses}")
    return " ".join(words)
