"""Grow a tree from a seed."""

import copy
from enum import Enum, auto
from random import Random

from trees import content
from trees.model import (
    BALANCERS,
    FORGERS,
    LAME,
    NO_EDNS,
    STALE,
    Host,
    Question,
    Quirk,
    Role,
    Round,
    Server,
    Signing,
    Tree,
    Zone,
)

NOW = 1_800_000_000
_ROUND_TRIPS = {0.002: 8, 0.02: 8, 0.1: 3, 0.3: 2, 0.6: 1, 1.0: 1}
_LOSSES = {0: 16, 1: 3, 2: 1}
_QUIRKS = dict.fromkeys(Quirk, 1) | {Quirk.NONE: 22, Quirk.SILENT: 3, Quirk.DROPS_LARGE: 2}
_SIGNINGS = {Signing.UNSIGNED: 2, Signing.NSEC: 3, Signing.NSEC3: 2, Signing.OPT_OUT: 2}
_HOST_COUNTS = {1: 2, 2: 4, 3: 3, 4: 1}


class _Kind(Enum):
    ORDINARY = auto()
    STALE = auto()
    FORGED = auto()
    BALANCED = auto()
    MADE_TO_ORDER = auto()
    MOVING = auto()


_KINDS = dict.fromkeys(_Kind, 2) | {_Kind.ORDINARY: 12, _Kind.STALE: 1, _Kind.FORGED: 3, _Kind.MOVING: 1}
_LEAVES = (_Kind.BALANCED, _Kind.MADE_TO_ORDER, _Kind.MOVING)
"""These have no children, and hold no other zone's name servers."""


def address_in(seed, number):
    """Each of 64,000 consecutive seeds has a block of loopback addresses to itself."""
    return f"127.{1 + seed // 256 % 250}.{seed % 256}.{number}"


def generate(seed, now=NOW):
    return _MessyGrower(seed, now).grow()


def generate_tidy(seed, now=NOW):
    """Each zone has one quick, polite server. Some zones are bogus, because that server's copy is stale."""
    return _Grower(seed, now).grow()


class _Grower:
    def __init__(self, seed, now):
        self.seed = seed
        self.now = now
        self.random = Random(seed)
        self.kinds = {}
        self.servers = {}

    def grow(self):
        root = self.add_zone(".", None)
        for origin in ("alpha.", "beta.")[: self.random.randint(1, 2)]:
            self.add_zone(origin, root)
        for number in range(self.random.randint(3, 6)):
            parent = self.random.choice([zone for zone in self.inner_zones() if 1 < len(zone.lineage) < 5])
            labels = self.random.choice([f"z{number}", f"z{number}", f"z{number}.co"])
            self.add_zone(parent.name(labels), parent)
        zones = list(self.kinds)
        content.fill(zones, self.random)
        rounds = [Round(zones, self.servers, [content.choose_questions(zone, self.random) for zone in zones])]
        if _Kind.MOVING in self.kinds.values():
            rounds.append(self.after_moves(rounds[0]))
        for round_ in rounds:
            content.delegate(round_.zones)
        return Tree(self.seed, rounds)

    def inner_zones(self):
        return [zone for zone, kind in self.kinds.items() if kind not in _LEAVES]

    def add_zone(self, origin, parent):
        is_near_root = parent is None or parent.parent is None
        kind = _Kind.ORDINARY if is_near_root else self.choose_kind()
        signing = self.choose_signing(kind, parent)
        is_island = not is_near_root and self.chance(0.08)
        zone = Zone(origin, parent, signing, self.now, has_ds=signing is not Signing.UNSIGNED and not is_island)
        if kind in (_Kind.STALE, _Kind.FORGED, _Kind.MADE_TO_ORDER) and not zone.is_secure:
            kind = _Kind.ORDINARY
        self.add_hosts(zone, kind)
        self.kinds[zone] = kind
        return zone

    def choose_kind(self):
        return self.pick({_Kind.ORDINARY: 4, _Kind.STALE: 1})

    def choose_signing(self, kind, parent):
        if parent is None:
            return Signing.NSEC
        if kind is _Kind.BALANCED:
            return Signing.UNSIGNED
        if parent.parent is None:
            return self.pick(_SIGNINGS | {Signing.UNSIGNED: 0.5})
        return self.pick(_SIGNINGS)

    def add_hosts(self, zone, kind):
        server = Server(address_in(self.seed, len(self.servers) + 1))
        server.roles[zone] = self.random.choice(STALE) if kind is _Kind.STALE else Role.CURRENT
        self.servers[server.address] = server
        zone.hosts.append(Host(zone.name("ns"), zone, server))

    def after_moves(self, first):
        """The old servers of each moving zone stop serving it, while resolvers still have the old delegation."""
        second = copy.deepcopy(first)
        second.lanes = []
        for zone, kind in zip(second.zones, self.kinds.values(), strict=True):
            if kind is _Kind.MOVING:
                self.move(zone, second.servers)
                second.lanes.append([Question(zone.name(labels), "A") for labels in ("late", "late.wild", "www")])
        return second

    def move(self, zone, servers):
        for old in zone.servers:
            old.roles[zone] = self.random.choice(LAME)
            if len(old.roles) == 1 and self.chance(0.4):
                old.quirk = Quirk.SILENT
        label = self.random.choice(["ns0", "new"])  # The first keeps a name, and changes its address.
        server = Server(address_in(self.seed, len(servers) + 1), self.pick(_ROUND_TRIPS), roles={zone: Role.CURRENT})
        servers[server.address] = server
        zone.hosts = [Host(zone.name(label), zone, server)]

    def pick(self, weights):
        return self.random.choices(list(weights), list(weights.values()))[0]

    def chance(self, probability):
        return self.random.random() < probability


class _MessyGrower(_Grower):
    def choose_kind(self):
        return self.pick(_KINDS)

    def add_hosts(self, zone, kind):
        """Nearly every zone gets one good server, at any place in its list."""
        count = self.pick(_HOST_COUNTS)
        is_neglected = len(zone.lineage) > 2 and self.chance(0.08)
        good_one = None if is_neglected else self.random.randrange(count)
        usual_role = self.usual_role(kind)
        providers = [other for other in self.inner_zones() if other.parent]
        share_of_glueless = self.random.choice([0, 0, 0.5, 1]) if providers else 0
        for number in range(count):
            home = self.random.choice(providers) if self.chance(share_of_glueless) else zone
            if number == good_one:
                self.add_host(zone, kind, home, usual_role, must_work=True)
            elif home is not zone and self.chance(0.1):
                zone.hosts.append(Host(home.name(f"gone{number}"), home, None))
            else:
                self.add_host(zone, kind, home, self.any_role(zone, usual_role), must_work=False)

    def usual_role(self, kind):
        roles = {
            _Kind.STALE: STALE,
            _Kind.FORGED: FORGERS,
            _Kind.BALANCED: BALANCERS,
            _Kind.MADE_TO_ORDER: [Role.MADE_TO_ORDER],
        }
        return self.random.choice(roles.get(kind, [Role.CURRENT] * 7 + [Role.OVERREACHES]))

    def any_role(self, zone, usual_role):
        if self.chance(0.3):
            return self.random.choice(LAME)
        if zone.is_secure and self.chance(0.3):
            return self.random.choice(STALE + FORGERS)
        return usual_role

    def add_host(self, zone, kind, home, role, *, must_work):
        shared = [host for host in self.hosts_in(home) if _may_share(host.server, zone, kind, role)]
        if must_work:
            shared = [host for host in shared if _works(host.server.quirk, zone)]
        if shared and self.chance(0.6):
            host = self.random.choice(shared)
        else:
            server = self.add_server(zone, must_work=must_work)
            label = f"ns{len(zone.hosts)}" if home is zone else f"dns{len(self.servers)}"
            host = Host(home.name(label), home, server)
        host.server.roles[zone] = role
        zone.hosts.append(host)

    def hosts_in(self, home):
        return [host for zone in self.kinds for host in zone.hosts if host.home is home and host.server]

    def add_server(self, zone, *, must_work):
        quirks = {quirk: weight for quirk, weight in _QUIRKS.items() if _works(quirk, zone) or not must_work}
        address = address_in(self.seed, len(self.servers) + 1)
        self.servers[address] = Server(address, self.pick(_ROUND_TRIPS), self.pick(quirks), self.pick(_LOSSES))
        return self.servers[address]


def _works(quirk, zone):
    return quirk not in (Quirk.SILENT, Quirk.ADDITIONAL_CUT_SHORT) and not (quirk in NO_EDNS and zone.is_secure)


def _may_share(server, zone, kind, role):
    """A server answers from its closest zone, so a fault there would also spoil its referrals from a zone above."""
    if zone in server.roles:
        return False
    roles_above = {server.roles[above] for above in zone.lineage if above in server.roles}
    return not roles_above or (kind is _Kind.ORDINARY and {role, *roles_above} == {Role.CURRENT})
