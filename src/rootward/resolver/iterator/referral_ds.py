"""The DS records, and denials of them, that have just come unasked (RFC 4035 §3.1.4). They spare the DS query."""

from rootward.cache import Cache
from rootward.resolver.scrub import REFERRAL
from rootward.validator.chain import Clock
from rootward.validator.denial import signers
from rootward.validator.proof import is_parent_side
from rootward.validator.reply import Kind, Reply
from rootward.validator.retry import Avoid
from rootward.wire import rtypes
from rootward.wire.records import Nsec
from rootward.wire.rrset import memory_of

_LONGEST = 60
"""For how many seconds a reply is kept at most. That is enough for a slow query and its repeat."""


class ReferralDsCache:
    """Briefly keeps the unvalidated DS replies that came with referrals, by the child zone's name."""

    def __init__(self, capacity: int, clock: Clock) -> None:
        self._clock = clock
        self.replies: Cache[bytes, tuple[Reply, float]] = Cache(capacity)

    def find(self, name: bytes, avoid: Avoid = ()) -> Reply | None:
        """The DS reply for the name, with its TTLs aged. None after any refusal, since the first try had this reply."""
        if avoid:
            return None
        entry = self.replies.get(name)
        if entry is None:
            return None
        reply, noted = entry
        age = int(self._clock() - noted)
        if not 0 <= age <= min(reply.ttl, _LONGEST):
            return None
        if age:
            return reply.with_ttl(reply.ttl - age)
        return reply

    def shows_cut(self, name: bytes, signer: bytes) -> bool:
        """Whether there is a DS reply for the name whose records all claim this signer."""
        reply = self.find(name)
        return reply is not None and all(signer in signers(rrset) for rrset in reply.answer or reply.authority)

    def note(self, ds: Reply) -> None:
        if ds.answer or ds.authority:
            self.replies.put(ds.name, (ds, self._clock()), 300 + memory_of(ds.answer + ds.authority))

    def note_delegations_in(self, reply: Reply) -> None:
        """Keep each NSEC record of the reply that shows an unsigned delegation. Any denial may have one."""
        soas = tuple(rrset for rrset in reply.authority if rrset.rtype == rtypes.SOA)
        for rrset in reply.authority:
            if rrset.rtype != rtypes.NSEC:
                continue
            types = Nsec.from_wire(rrset.rdatas[0]).types
            if is_parent_side(types) and rtypes.DS not in types:
                self.note(Reply(rrset.owner, rtypes.DS, Kind.NODATA, (), (*soas, rrset), reply.zone, None, REFERRAL))
