"""The records in each zone, and the questions that are worth asking about them."""

from trees import keys
from trees.model import BALANCERS, FORGERS, Question, Record, Role

TRUE_NETWORK = "203.0.113."
FALSE_NETWORK = "198.51.100."
_STRING = '"' + "x" * 200 + '"'
_CNAME_TARGETS = ("www", "www", "bank", "nope", "x.wild")
_QUESTIONS = (
    *("www A", "www AAAA", "bank A", "nope A", "deep.er.nope A"),
    *("a.b.c A", "b.c A", "x.wild A", "x.y.wild A", "x.wild TXT", "medium TXT", "large TXT"),
    *("local A", "alias A", "alias A", "alias AAAA", "x.aliases A", "www.renamed A", "bank.renamed A"),
)
_QUESTIONS_PER_ZONE = 3


def fill(zones, random):
    """Give each zone its hosts and aliases. An alias may lead to an alias only in an earlier zone, so none loops."""
    for number, zone in enumerate(zones):
        others = [other for other in zones[1:] if other is not zone]
        targets = [other.name(label) for other in others for label in _CNAME_TARGETS]
        targets += [earlier.name("alias") for earlier in zones[:number]]
        rows = [
            ("www", "A", f"{TRUE_NETWORK}{number}"),
            ("bank", "A", f"{TRUE_NETWORK}{number + 40}"),
            ("late", "A", f"{TRUE_NETWORK}{number + 80}"),
            ("a.b.c", "A", f"{TRUE_NETWORK}{number + 120}"),
            ("*.wild", "A", f"{TRUE_NETWORK}{number + 160}"),
            ("medium", "TXT", " ".join([_STRING] * 4)),
            ("large", "TXT", " ".join([_STRING] * 8)),
            ("local", "CNAME", zone.name("www")),
            ("alias", "CNAME", random.choice(targets)),
            ("*.aliases", "CNAME", random.choice(targets)),
            ("renamed", "DNAME", random.choice(others).origin),
        ]
        zone.records = [Record(zone.name(labels), rdtype, data) for labels, rdtype, data in rows]
        zone.records.append(Record(zone.origin, "SOA", "primary.invalid. hostmaster.invalid. 1 7200 3600 1209600 300"))


def delegate(zones):
    """Add the records that tie the zones together: NS, DS, the addresses of name servers, and glue."""
    for zone in zones:
        both_sides = zone.lineage[-2:]
        if zone.parent and zone.has_ds:
            _add(Record(zone.origin, "DS", keys.ds_data(zone.origin)), [zone.parent])
        for host in zone.hosts:
            _add(Record(zone.origin, "NS", host.name), both_sides)
            if host.server:
                _add(Record(host.name, "A", host.server.address), both_sides if host.home is zone else [host.home])


def _add(record, zones):
    for zone in zones:
        if record not in zone.records:
            zone.records.append(record)


def needs_tcp(question):
    return question.name.startswith("large.") and question.rdtype == "TXT"


def forged_question(zone):
    return Question(zone.name("bank"), "A")


def all_questions(zone):
    questions = [Question(zone.name(labels), rdtype) for labels, rdtype in map(str.split, _QUESTIONS)]
    questions.append(Question(zone.origin, "SOA"))
    if zone.parent:
        questions.append(Question(zone.origin, "DS"))
    return questions


def choose_questions(zone, random):
    """First those that meet the faults of the zone's servers, then any."""
    roles = {server.roles[zone] for server in zone.servers}
    candidates = all_questions(zone)
    questions = []
    if roles & {*BALANCERS, Role.MADE_TO_ORDER}:
        questions += [Question(zone.name("www"), "AAAA"), Question(zone.name("www"), "A")]
        candidates.remove(Question(zone.name("b.c"), "A"))  # No resolver can see through a balancer's lie about it.
    if roles & {*FORGERS}:
        questions.append(forged_question(zone))
    if Role.OVERREACHES in roles:
        questions.append(Question(zone.name("alias"), "A"))
    questions += random.sample(candidates, _QUESTIONS_PER_ZONE)
    return list(dict.fromkeys(questions))[:_QUESTIONS_PER_ZONE]
