"""Walk down to a name, and query every server of every zone that is passed."""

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
from rootward.validator.validator import holder_of
from rootward.wire import names, rtypes
from rootward.wire.rrset import RRset
from rootward.zone.zone import Zone

_TRIAL_HOST_NAME = "the zone file"
_MAX_NAME_SERVERS = 13
_MAX_ZONES = 32
_ADDRESS_TYPES = rtypes.A, rtypes.AAAA
_NO_ROOM_FOR_CHILD = 240
"""An apex of this many bytes is too long to take the label of a made-up name."""


class Collector:
    """Fills in a survey.

    If `routes` has a forwarder for the root, only that forwarder is asked. `trial` is a zone from a file, which
    answers in the place of the live zone of the same name.
    """

    def __init__(
        self, survey: Survey, routes: Routes, transport: Transport, timeout: float, trial: Zone | None = None
    ) -> None:
        self._survey = survey
        self._routes = routes
        self._trial = trial
        self._forwarders = routes.forward.get(names.ROOT, ())
        survey.is_through_one_server = bool(self._forwarders)
        trial_server = Authority([trial] if trial else [])

        async def exchange(query: bytes, address: str, port: int, /, *, tcp: bool) -> bytes:
            if not address:  # The host that stands for the zone file.
                return trial_server.handle(query, tcp=tcp)
            return await transport(query, address, port, tcp=tcp)

        self._prober = Prober(exchange, timeout)
        self._delegations = DelegationCache(routes, 0, lambda: survey.now)
        self._engine = assembly.engine(Settings(routes), [], transport=self._prober.transport)
        self._stays_on_loopback = all(map(_is_loopback, routes.hints))

    async def run(self, resolvers: Sequence[Server]) -> None:
        """Survey the name and its CNAME targets. Then test whether each of `resolvers` passes signatures on."""
        survey = self._survey
        name: bytes | None = survey.name
        while name and name not in survey.targets and len(survey.targets) <= limits.CNAME_CHAIN.value:
            survey.targets.append(name)
            name = await self._walk_to(name)
        survey.resolvers = [Host("", *server) for server in resolvers]
        anchor = self._closest_anchor(survey.name)
        queries = [self._prober.ask(host, anchor, rtypes.DNSKEY, recursive=True) for host in survey.resolvers]
        await asyncio.gather(*queries)

    def _closest_anchor(self, name: bytes) -> bytes:
        """The deepest zone at or above the name that has a trust anchor, or else the root."""
        enclosing = [apex for apex, _ in self._survey.anchors if names.is_within(name, apex)]
        return max(enclosing, key=len, default=names.ROOT)

    async def _walk_to(self, name: bytes) -> bytes | None:
        """Survey each zone down to the name. Returns the target of the name's CNAME or DNAME, if it has one."""
        rtype = self._survey.rtype
        holder = holder_of(name, rtype)
        top = self._closest_anchor(holder) if self._forwarders else names.ROOT
        zone = self._surveyed_zone(top)
        if zone is None:
            hosts = [Host("", *server) for server in self._forwarders or self._routes.hints]
            zone = await self._add_zone(top, hosts, [])
        for step in names.descent(top, holder):
            await self._ask_all(zone, [(step, rtypes.NS), (step, rtypes.DS)])
            child = self._surveyed_zone(step) or await self._add_child(zone, step)
            if child:
                zone = child

        # The made-up name and the unused type draw out the zone's proofs of NXDOMAIN and NODATA.
        questions = [(name, rtype), (_absent_name(zone.apex), rtypes.A)]
        questions += [(zone.apex, other) for other in (rtypes.CDS, rtypes.CDNSKEY, UNUSED_TYPE)]
        if name == holder:
            questions += [(name, other) for other in (*_ADDRESS_TYPES, UNUSED_TYPE)]
        await self._ask_all(zone, questions)
        if rtype == rtypes.CNAME:
            return None
        targets = (reply.target for _, reply in responses.replies(self._survey, zone, name, rtype))
        return next(targets, None)

    def _surveyed_zone(self, apex: bytes) -> ZoneSurvey | None:
        return next((zone for zone in self._survey.zones if zone.apex == apex), None)

    async def _add_child(self, parent: ZoneSurvey, name: bytes) -> ZoneSurvey | None:
        """Survey the zone at `name`, if the parent's responses show a zone cut there."""
        referrals = []
        for _, outcome in responses.outcomes(self._survey, parent, name, rtypes.NS):
            if isinstance(outcome, Referral) and outcome.servers.owner == name:
                referrals.append(outcome)
        # A server that holds both zones answers for the child, and shows no referral.
        shared_hosts = [host for host, _ in responses.answers(self._survey, parent, name, rtypes.NS)]
        if not (referrals or shared_hosts) or len(self._survey.zones) >= _MAX_ZONES:
            return None
        ns_names = sorted({target.lower() for referral in referrals for target in referral.servers.rdatas})
        glue = [rrset for referral in referrals for rrset in referral.glue]
        hosts = await self._hosts_of_all(ns_names, glue)
        hosts += [Host(host.name, host.address, host.port) for host in shared_hosts]
        return await self._add_zone(name, hosts, ns_names)

    async def _add_zone(self, apex: bytes, hosts: list[Host], delegated_to: list[bytes]) -> ZoneSurvey:
        """Survey a zone's apex at the given servers, and at any others that the zone's own NS RRset names."""
        zone = ZoneSurvey(apex, delegated_to=delegated_to)
        self._survey.zones.append(zone)
        if self._trial is not None and self._trial.apex.lower() == apex:
            await self._add_hosts(zone, [Host(_TRIAL_HOST_NAME, "", 0)])
            return zone
        await self._add_hosts(zone, hosts)
        if not self._forwarders and apex != names.ROOT:
            ns_names: set[bytes] = set()
            for _, rrset in responses.answers(self._survey, zone, apex, rtypes.NS):
                ns_names.update(target.lower() for target in rrset.rdatas)
            more_hosts = await self._hosts_of_all(sorted(ns_names - set(delegated_to)), [])
            await self._add_hosts(zone, more_hosts)
        return zone

    async def _add_hosts(self, zone: ZoneSurvey, hosts: list[Host]) -> None:
        """Add the servers that the zone does not have yet, test them, and ask them for the records at its apex."""
        known = {host.address or host.name for host in zone.hosts}
        # Reversed twice, so that the first host with each address is kept.
        distinct = {host.address or host.name: host for host in reversed(hosts)}
        new_hosts = [host for key, host in reversed(distinct.items()) if key not in known]
        room = max(limits.ADDRESSES_PER_DELEGATION.value - len(known), 0)
        del new_hosts[room:]
        zone.hosts += new_hosts

        recursive = bool(self._forwarders)
        usable = [host for host in new_hosts if not host.silence]
        await asyncio.gather(*(self._prober.test_transports(host, zone.apex, recursive=recursive) for host in usable))
        await self._ask_all(zone, [(zone.apex, rtype) for rtype in (rtypes.SOA, rtypes.NS, rtypes.DNSKEY)])
        if not responses.answers(self._survey, zone, zone.apex, rtypes.DNSKEY):
            await self._ask_all(zone, [(zone.apex, rtypes.SIG)])  # It may be signed with KEY, SIG and NXT.

    async def _ask_all(self, zone: ZoneSurvey, questions: list[tuple[bytes, int]]) -> None:
        """Put every question to every server of the zone, all at once."""
        queries = []
        for host in zone.hosts:
            for name, rtype in dict.fromkeys(questions):
                queries.append(self._prober.ask(host, name, rtype, recursive=bool(self._forwarders)))
        await asyncio.gather(*queries)

    async def _hosts_of_all(self, ns_names: list[bytes], glue: list[RRset]) -> list[Host]:
        by_name = await asyncio.gather(*(self._hosts_of(name, glue) for name in ns_names[:_MAX_NAME_SERVERS]))
        return [host for hosts in by_name for host in hosts]

    async def _hosts_of(self, ns_name: bytes, glue: Iterable[RRset]) -> list[Host]:
        """A host for each address of a name server, from the glue or else from a look-up.

        If the root servers are on loopback, as in the lab, other addresses are left out.
        """
        rrsets = [rrset for rrset in glue if rrset.owner == ns_name]
        if not rrsets:
            lookups = [self._engine.resolve(ns_name, rtype, checking=False) for rtype in _ADDRESS_TYPES]
            for resolution in await asyncio.gather(*lookups):
                rrsets += [rrset for rrset in resolution.answer if rrset.rtype in _ADDRESS_TYPES]
        servers = self._delegations.servers_at(rrsets)
        name = names.to_text(ns_name)
        if not servers:
            return [Host(name, "", 0, silence="has no address that can be used")]
        return [Host(name, *server) for server in servers if not self._stays_on_loopback or _is_loopback(server)]


def _is_loopback(server: Server) -> bool:
    return ipaddress.ip_address(server.address).is_loopback


def _absent_name(apex: bytes) -> bytes:
    """A random name that the zone will not have, or the apex if there is no room below it."""
    if len(apex) >= _NO_ROOM_FOR_CHILD:
        return apex
    return names.child(f"absent-{secrets.token_hex(3)}".encode(), apex)
