"""A man in the middle, who has no keys but has recorded a tree's honest responses."""

import asyncio
import copy
from random import Random

import dns.flags
import dns.message
import dns.rcode
import dns.rdatatype
import dns.rrset

from trees import content
from trees.behaviour import question_in, respond
from trees.model import is_within, parent_of
from trees.outcome import look_up
from trees.simulated import resolver_for

FORWARDER = "127.0.0.53"
_SECTIONS = ("answer", "authority")
_PROOFS = (dns.rdatatype.NSEC, dns.rdatatype.NSEC3)


def label_of(rrset):
    """What tells an RRset, or its signatures, from the others in a message."""
    return str(rrset.name), rrset.rdtype.name, dns.rdatatype.to_text(rrset.covers)


class Recording:
    """The honest responses of a tree's servers, and of a forwarder that leaves validation to its clients."""

    def __init__(self, tree):
        self.tree = tree
        self.questions = [question for zone in tree.rounds[0].zones for question in content.all_questions(zone)]
        self.recorded = []
        """The name asked about, and the response."""
        self._responses = {}
        self._forwarder = resolver_for(tree, self._directly)

    async def record(self):
        resolver = resolver_for(self.tree, self.transport)
        for question in self.questions:
            await look_up(resolver, question)
        self.recorded = [(question.name, response) for (_, question), response in self._responses.items()]

    async def response_to(self, query, address):
        """A copy that may be changed, though its RRsets may not."""
        key = address, question_in(query)
        if key not in self._responses:
            if address == FORWARDER:
                wire = await self._forwarder.handle(query.to_wire(), tcp=True)
            else:
                wire = await self._directly(query.to_wire(), address)
            self._responses[key] = dns.message.from_wire(wire)
        response = copy.copy(self._responses[key])
        response.sections = [list(section) for section in response.sections]
        response.id = query.id
        return response

    async def _directly(self, query, address, port=53, *, tcp=True):
        return respond(self.tree.rounds[0].servers[address], query, tcp=True).wire

    async def transport(self, query, address, port, *, tcp):
        return _to_wire(await self.response_to(dns.message.from_wire(query), address))


class Middleman:
    """One seed always changes a response in the same way. The RRsets whose labels are `withheld` then go too."""

    def __init__(self, recording, seed, withheld=()):
        self._recording = recording
        self._seed = seed
        self._withheld = withheld
        self._share_changed = Random(seed).choice([0.15, 0.3, 0.6])
        self.sent = []

    async def transport(self, wire, address, port, *, tcp):
        query = dns.message.from_wire(wire)
        if address != FORWARDER and address not in self._recording.tree.rounds[0].servers:
            await asyncio.Event().wait()
        response = await self._recording.response_to(query, address)
        random = Random(f"{self._seed} {address} {question_in(query)}")
        if random.random() < self._share_changed:
            for change in random.choices(_CHANGES, k=random.randint(1, 3)):
                change(response, self._donor(query, random), random)
        _remove(response, lambda rrset: label_of(rrset) in self._withheld)
        self.sent.append(response)
        return _to_wire(response)

    def _donor(self, query, random):
        """A response to take records from. Those about nearby names are the likeliest to deceive."""
        ancestor = question_in(query).name
        while ancestor != "." and random.random() < 0.6:
            ancestor = parent_of(ancestor)
        recorded = self._recording.recorded
        nearby = [(name, response) for name, response in recorded if is_within(name, ancestor)]
        _, donor = random.choice(nearby or recorded)
        return donor


def _to_wire(response):
    return response.to_wire(max_size=65535, want_shuffle=False)


def _remove(response, is_unwanted):
    for section in response.sections[1:]:
        section[:] = [rrset for rrset in section if not is_unwanted(rrset)]


def _type_of(rrset):
    return rrset.covers or rrset.rdtype


def _remove_one_rrset(response, donor, random):
    if rrsets := response.answer + response.authority:
        chosen = random.choice(rrsets)
        _remove(response, lambda rrset: rrset is chosen)


def _remove_with_signatures(response, donor, random):
    if rrsets := response.answer + response.authority:
        chosen = random.choice(rrsets)
        _remove(response, lambda rrset: (rrset.name, _type_of(rrset)) == (chosen.name, _type_of(chosen)))


def _remove_signatures(response, donor, random):
    _remove(response, lambda rrset: rrset.rdtype == dns.rdatatype.RRSIG)


def _remove_all_of_dnssec(response, donor, random):
    _remove(response, lambda rrset: rrset.rdtype in (*_PROOFS, dns.rdatatype.RRSIG, dns.rdatatype.DS))


def _reorder(response, donor, random):
    random.shuffle(response.answer)
    random.shuffle(response.authority)


def _move_between_sections(response, donor, random):
    source, destination = random.sample([response.answer, response.authority, response.additional], 2)
    if source:
        destination.append(source.pop(random.randrange(len(source))))


def _flip_rcode(response, donor, random):
    response.set_rcode(dns.rcode.NOERROR if response.rcode() else dns.rcode.NXDOMAIN)


def _add_section(response, donor, random):
    getattr(response, random.choice(_SECTIONS)).extend(getattr(donor, random.choice(_SECTIONS)))


def _swap_proofs(response, donor, random):
    """In a referral, another name's denial then stands where the DS was."""
    proofs = (*_PROOFS, dns.rdatatype.DS)
    _remove(response, lambda rrset: _type_of(rrset) in proofs)
    response.authority += [rrset for rrset in donor.authority if _type_of(rrset) in proofs]


def _swap_signatures(response, donor, random):
    signatures = [rrset for rrset in donor.answer + donor.authority if rrset.covers]
    for section in (response.answer, response.authority):
        for at, rrset in enumerate(section):
            if rrset.covers and signatures:
                section[at] = _renamed(random.choice(signatures), rrset.name)


def _replay(response, donor, random):
    response.answer = list(donor.answer)
    response.authority = list(donor.authority)
    response.flags = donor.flags | (response.flags & (dns.flags.RD | dns.flags.RA))


def _replay_under_this_name(response, donor, random):
    _replay(response, donor, random)
    name = response.question[0].name
    response.answer = [_renamed(rrset, name) for rrset in response.answer]


def _deny(response, donor, random):
    response.answer = []
    response.authority = [rrset for rrset in response.authority + donor.authority if rrset.rdtype != dns.rdatatype.NS]
    response.flags |= dns.flags.AA
    response.set_rcode(random.choice([dns.rcode.NOERROR, dns.rcode.NXDOMAIN]))


def _renamed(rrset, name):
    return dns.rrset.from_rdata_list(name, rrset.ttl, rrset)


_CHANGES = (
    _remove_one_rrset,
    _remove_with_signatures,
    _remove_signatures,
    _remove_all_of_dnssec,
    _reorder,
    _move_between_sections,
    _flip_rcode,
    _add_section,
    _swap_proofs,
    _swap_signatures,
    _replay,
    _replay_under_this_name,
    _deny,
)
