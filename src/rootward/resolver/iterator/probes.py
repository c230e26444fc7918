"""Find out whether a dead encrypted server is back, while no question waits for it."""

import asyncio

from rootward.resolver.cache.infrastructure import InfrastructureCache
from rootward.resolver.upstream import ENCRYPTED, Server, ServerFailed, ServerUnreachable, Upstream
from rootward.wire.message import Question

_PATIENCE = 8
_running: set[asyncio.Task[None]] = set()
"""An event loop keeps only weak references to its tasks."""


def probe_in_background(
    server: Server, control: Question, flags: int, upstream: Upstream, infrastructure: InfrastructureCache
) -> None:
    """Send the zone's control question in a task of its own, unless the server has just been probed."""

    async def probe() -> None:
        try:
            await asyncio.wait_for(upstream.exchange(server, control, flags, ENCRYPTED), _PATIENCE)
        except (TimeoutError, ServerUnreachable):
            return
        except ServerFailed:
            pass  # An error shows that it is back as well.
        infrastructure.responded(server, control.name, None)

    if infrastructure.claim_probe(server, control.name):
        task = asyncio.create_task(probe())
        _running.add(task)
        task.add_done_callback(_running.discard)
