"""A resolver for the first two generations of DNSSEC."""

import time
from collections.abc import Callable, Iterable

from rootward.client import assembly
from rootward.client.answer import Answer, to_answer
from rootward.client.assembly import Name, Zones
from rootward.client.resolver import wait_for
from rootward.keys import mailboxes
from rootward.legacy import boot, dialects
from rootward.legacy.engine import holder_named
from rootward.resolver.settings import Settings
from rootward.resolver.upstream import Transport
from rootward.wire import rtypes


class LegacyResolver:
    """A resolver that validates by KEY, SIG and NXT, in the `dialect` "rfc2065" or "rfc2535".

    `anchors` has `pubkey` and `keyfile` lines, or KEY or DS records. The other arguments are as for `Resolver`.
    Bad data raises BogusError, and data that stays Pending raises IndeterminateError.
    """

    def __init__(
        self,
        dialect: str,
        *,
        anchors: Iterable[str],
        root_servers: Iterable[str] | None = None,
        forward: Iterable[str] | Zones = (),
        stub: Zones | None = None,
        upstream_port: int = 53,
        transport: Transport | None = None,
        clock: Callable[[], float] = time.time,
    ) -> None:
        routes = assembly.routes(root_servers, forward, stub, port=upstream_port)
        self._engine = assembly.legacy_engine(
            Settings(routes, clock_skew=0), boot.read_texts(anchors), dialects.named(dialect), transport, clock
        )

    async def lookup(self, name: Name, rdtype: str | int = "A") -> Answer:
        """Look a name up and validate the answer. For the type KEY, the name may be an email address."""
        rtype = rtypes.for_question(rdtype)
        if rtype == rtypes.KEY and isinstance(name, str) and mailboxes.is_address(name):
            return await self.keys_of(name)
        return to_answer(await self._engine.resolve(assembly.name_of(name), rtype), rtype)

    def lookup_blocking(self, name: Name, rdtype: str | int = "A") -> Answer:
        """`lookup` for code that is not asynchronous."""
        return wait_for(self.lookup(name, rdtype))

    async def keys_of(self, holder: str) -> Answer:
        """The KEYs of a name, those of a user by email address, or those of a host by IP address."""
        return to_answer(await self._engine.keys_of(*holder_named(holder)), rtypes.KEY)
