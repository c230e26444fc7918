"""Walk down to a name, and ask every server of every zone on the way."""

import asyncio
import ipaddress
import secrets
from collections.abc import Iterable, Sequence

from rootward import limits
from rootward.api.authority import Authority
from rootward.client import assembly
from rootward.diagnose import responses
from rootward.diagnose.collect.probing import Prober
from rootward.diagnose.survey import Host, Survey, ZoneSurvey
from rootward.resolver.cache.delegations import DelegationCache, Routes
from rootward.resolver.roadblocks import UNUSED_TYPE
from rootward.resolver.scrub import Referral
from rootward.resolver.settings import Settings
from rootward.resolver.upstream import Server, Transport
from rootward.validator.reply import Reply
from rootward.validator.validator import holder_of
from rootward.wire import names, rtypes
from rootward.wire.rrset import RRset
from rootward.zone.zone import Zone

THE_FILE = "the zone file"
_MOST_NAMES, _MOST_ZONES = 13, 32
_ADDRESSES = rtypes.A, rtypes.AAAA


class Collector:
    """With a forwarder for the root in `routes`, it asks only that. `trial` stands in for the live zone of its name."""

    def __init__(
        self, survey: Survey, routes: Routes, transport: Transport, timeout: float, trial: Zone | None = None
    ) -> None:
        self._survey, self._routes, self._trial = survey, routes, trial
        self._one = routes.forward.get(names.ROOT, ())
        survey.is_through_one_server = bool(self._one)
        authority = Authority([trial] if trial else [])

        async def exchange(query: bytes, address: str, port: int, /, *, tcp: bool) -> bytes:
            return await transport(query, address, port, tcp=tcp) if address else authority.handle(query, tcp=tcp)

        self._prober, self._cuts = Prober(exchange, timeout), DelegationCache(routes, 0, lambda: survey.now)
        self._engine = assembly.engine(Settings(routes), [], transport=self._prober.transport)
        self._is_fenced = all(ipaddress.ip_address(server.address).is_loopback for server in routes.hints)

    async def run(self, resolvers: Sequence[Server]) -> None:
        survey = self._survey
        name: bytes | None = survey.name
        while name and name not in survey.targets and len(survey.targets) <= limits.ALIASES.value:
            survey.targets.append(name)
            name = await self._walk(name)
        survey.resolvers = [Host("", *server) for server in resolvers]
        anchor = self._anchor_of(survey.name)
        await asyncio.gather(
            *(self._prober.ask(host, anchor, rtypes.DNSKEY, recursive=True) for host in survey.resolvers)
        )

    def _anchor_of(self, name: bytes) -> bytes:
        return max(
            (zone for zone, _ in self._survey.anchors if names.is_within(name, zone)), key=len, default=names.ROOT
        )

    async def _walk(self, name: bytes) -> bytes | None:
        """Gives the name that an alias leads on to."""
        rtype, holder = self._survey.rtype, holder_of(name, self._survey.rtype)
        top = self._anchor_of(holder) if self._one else names.ROOT
        zone = self._known(top) or await self._enter(
            top, [Host("", *server) for server in self._one or self._routes.hints], []
        )
        for step in names.descent(top, holder):
            await self._ask(zone, [(step, rtypes.NS), (step, rtypes.DS)])
            zone = self._known(step) or await self._child(zone, step) or zone
        absent = (
            names.child(f"absent-{secrets.token_hex(3)}".encode(), zone.apex) if len(zone.apex) < 240 else zone.apex
        )
        questions = [
            (name, rtype),
            (absent, rtypes.A),
            *((zone.apex, t) for t in (rtypes.CDS, rtypes.CDNSKEY, UNUSED_TYPE)),
        ]
        await self._ask(zone, questions + [(name, other) for other in (*_ADDRESSES, UNUSED_TYPE) if name == holder])
        replies = (one for _, one in responses.outcomes(self._survey, zone, name, rtype) if isinstance(one, Reply))
        return next((reply.target for reply in replies if rtype != rtypes.CNAME), None)

    def _known(self, apex: bytes) -> ZoneSurvey | None:
        return next((zone for zone in self._survey.zones if zone.apex == apex), None)

    async def _child(self, parent: ZoneSurvey, name: bytes) -> ZoneSurvey | None:
        """A server that holds both zones answers for the child, and shows no referral."""
        outcomes = (one for _, one in responses.outcomes(self._survey, parent, name, rtypes.NS))
        referrals = [one for one in outcomes if isinstance(one, Referral) and one.servers.owner == name]
        holders = [host for host, _ in responses.answers(self._survey, parent, name, rtypes.NS)]
        if not (referrals or holders) or len(self._survey.zones) >= _MOST_ZONES:
            return None
        listed = sorted({host.lower() for one in referrals for host in one.servers.rdatas})
        hosts = await self._hosts(listed, [rrset for one in referrals for rrset in one.glue])
        return await self._enter(name, hosts + [Host(host.name, host.address, host.port) for host in holders], listed)

    async def _enter(self, apex: bytes, hosts: list[Host], listed: list[bytes]) -> ZoneSurvey:
        self._survey.zones.append(zone := ZoneSurvey(apex, delegated_to=listed))
        is_trial = self._trial is not None and self._trial.apex.lower() == apex
        await self._add(zone, [Host(THE_FILE, "", 0)] if is_trial else hosts)
        if not is_trial and not self._one and apex != names.ROOT:
            own = {
                host.lower()
                for _, rrset in responses.answers(self._survey, zone, apex, rtypes.NS)
                for host in rrset.rdatas
            }
            await self._add(zone, await self._hosts(sorted(own - set(listed)), []))
        return zone

    async def _add(self, zone: ZoneSurvey, hosts: list[Host]) -> None:
        known = {host.address or host.name for host in zone.hosts}
        distinct = {host.address or host.name: host for host in reversed(hosts)}
        new = [host for key, host in reversed(distinct.items()) if key not in known]
        zone.hosts += (new := new[: max(limits.ADDRESSES_PER_DELEGATION.value - len(known), 0)])
        await asyncio.gather(
            *(self._prober.meet(host, zone.apex, recursive=bool(self._one)) for host in new if not host.silence)
        )
        await self._ask(zone, [(zone.apex, rtype) for rtype in (rtypes.SOA, rtypes.NS, rtypes.DNSKEY)])
        if not responses.answers(self._survey, zone, zone.apex, rtypes.DNSKEY):  # It may be signed the old way.
            await self._ask(zone, [(zone.apex, rtypes.SIG)])

    async def _ask(self, zone: ZoneSurvey, questions: list[tuple[bytes, int]]) -> None:
        asked = ((host, *question) for host in zone.hosts for question in dict.fromkeys(questions))
        await asyncio.gather(*(self._prober.ask(*one, recursive=bool(self._one)) for one in asked))

    async def _hosts(self, listed: list[bytes], glue: list[RRset]) -> list[Host]:
        found = await asyncio.gather(*(self._addresses_of(name, glue) for name in listed[:_MOST_NAMES]))
        return [host for hosts in found for host in hosts]

    async def _addresses_of(self, name: bytes, glue: Iterable[RRset]) -> list[Host]:
        """A tree whose root is on loopback is not left."""
        if not (rrsets := [rrset for rrset in glue if rrset.owner == name]):
            looked_up = await asyncio.gather(
                *(self._engine.resolve(name, rtype, checking=False) for rtype in _ADDRESSES)
            )
            rrsets = [rrset for one in looked_up for rrset in one.answer if rrset.rtype in _ADDRESSES]
        if not (servers := self._cuts.servers_at(rrsets)):
            return [Host(names.to_text(name), "", 0, silence="has no address that can be used")]
        inside = (
            server for server in servers if not self._is_fenced or ipaddress.ip_address(server.address).is_loopback
        )
        return [Host(names.to_text(name), *server) for server in inside]
