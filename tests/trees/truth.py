"""The right answer to each question, worked out from the model alone (RFC 1034 §4.3.2, RFC 4592, RFC 6672)."""

from dataclasses import dataclass

from trees import content
from trees.model import (
    BALANCERS,
    FORGERS,
    LAME,
    NO_EDNS,
    NO_TCP,
    STALE,
    Question,
    Quirk,
    Record,
    Signing,
    Zone,
    holder,
    is_within,
    parent_of,
)
from trees.outcome import INSECURE, SECURE, Outcome


@dataclass(frozen=True)
class Link:
    """One zone's part of an answer: an alias, the data, or a denial."""

    zone: Zone
    question: Question
    records: tuple[Record, ...]
    name_exists: bool
    """If not, the link rests on a proof that the name does not exist, even where a wildcard answers."""
    rcode: str = "NOERROR"

    @property
    def target(self):
        if self.records and self.records[-1].rdtype == "CNAME":
            return self.records[-1].data
        return None

    @property
    def is_secure(self):
        """RFC 5155 §9.2: what rests on an opt-out span is insecure."""
        is_opted_out = self.question.rdtype == "DS" and not self.records
        rests_on_span = is_opted_out or not self.name_exists
        return self.zone.is_secure and not (self.zone.signing is Signing.OPT_OUT and rests_on_span)

    @property
    def is_forged(self):
        """Whether some zone on the way has servers that answer, but only with data that must not validate."""
        return any(_only_false_data(zone, self.question) for zone in self.zone.lineage)


@dataclass(frozen=True)
class Truth:
    links: list[Link]

    @property
    def outcome(self):
        verdict = SECURE if all(link.is_secure for link in self.links) else INSECURE
        records = frozenset(record for link in self.links for record in link.records)
        return Outcome(verdict, self.links[-1].rcode, records)

    @property
    def must_resolve(self):
        return all(_can_be_had(link.zone, link.question) for link in self.links)

    @property
    def is_forged(self):
        return any(link.is_forged for link in self.links)


def truth_of(round_, question):
    links = [_link(holder(round_.zones, question), question)]
    while links[-1].target:
        question = Question(links[-1].target, question.rdtype)
        links.append(_link(holder(round_.zones, question), question))
    return Truth(links)


def exists(zone, name):
    return any(is_within(record.name, name) for record in zone.records)


def _link(zone, question):
    name = question.name
    if exists(zone, name):
        return Link(zone, question, _matching(zone, name, question), name_exists=True)
    encloser = parent_of(name)
    while not exists(zone, encloser):
        encloser = parent_of(encloser)
    for record in zone.records:
        if (record.name, record.rdtype) == (encloser, "DNAME"):
            alias = Record(name, "CNAME", name.removesuffix(encloser) + record.data)
            return Link(zone, question, (record, alias), name_exists=True)
    if exists(zone, f"*.{encloser}"):
        return Link(zone, question, _matching(zone, f"*.{encloser}", question), name_exists=False)
    return Link(zone, question, (), name_exists=False, rcode="NXDOMAIN")


def _matching(zone, owner, question):
    found = [record for record in zone.records if record.name == owner and record.rdtype in (question.rdtype, "CNAME")]
    return tuple(record._replace(name=question.name) for record in found)


def _can_be_had(zone, question):
    """Whether this zone and each one above it has a healthy server, whose address can be had in turn."""
    if zone.parent and not _can_be_had(zone.parent, Question(zone.origin, "DS")):
        return False
    healthy = [host for host in zone.hosts if host.server and _is_healthy(host.server, zone, question)]
    return any(host.home is zone or _can_be_had(host.home, Question(host.name, "A")) for host in healthy)


def _is_healthy(server, zone, question):
    if not _answers(server, zone) or _gives_false_data(server, zone, question):
        return False
    if server.quirk is Quirk.ADDITIONAL_CUT_SHORT:
        return False
    if server.quirk in NO_TCP and content.needs_tcp(question):
        return False
    return server.roles[zone] not in BALANCERS or question.rdtype == "A"


def _answers(server, zone):
    return server.quirk is not Quirk.SILENT and server.roles[zone] not in LAME


def _gives_false_data(server, zone, question):
    role = server.roles[zone]
    if role in FORGERS and question == content.forged_question(zone):
        return True
    return role in STALE or (server.quirk in NO_EDNS and zone.is_secure)


def _only_false_data(zone, question):
    answering = [server for server in zone.servers if _answers(server, zone)]
    return bool(answering) and all(_gives_false_data(server, zone, question) for server in answering)
