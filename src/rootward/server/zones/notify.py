"""Send a NOTIFY to a secondary (RFC 1996)."""

import asyncio
import logging
import secrets

from rootward.net import client
from rootward.net.addresses import format_endpoint
from rootward.server.zones.commit import ZoneCommit
from rootward.server.zones.traffic import Peer, Traffic
from rootward.transaction.tsig import Exchange
from rootward.wire import compose, message, rtypes
from rootward.wire.errors import WireError
from rootward.wire.message import AA, NOTIFY, Question

_log = logging.getLogger(__name__)
_RETRY_INTERVALS = (1, 2, 5, 15, 60)
_RESPONSE_TIMEOUT = 2


async def send_notify(commit: ZoneCommit, secondary: Peer, traffic: Traffic) -> None:
    """Tell a secondary that the zone has changed, and retry until it answers (RFC 1996 §3.6). A failure is logged.

    The response only ends the retries, so it is not authenticated.
    """
    problem = "it did not answer"
    for interval in _RETRY_INTERVALS:
        try:
            async with traffic.notifies[secondary], asyncio.timeout(min(interval, _RESPONSE_TIMEOUT)):
                response = await client.exchange(_notify_message(commit), *secondary, tcp=False)
                rcode = message.parse(response).rcode
        except TimeoutError:
            await asyncio.sleep(max(interval - _RESPONSE_TIMEOUT, 0))
            continue
        except (OSError, WireError):
            await asyncio.sleep(interval)
            continue
        if not rcode:
            return
        problem = f"it answered {message.rcode_to_text(rcode)}"
        break
    _log.warning("%s: could not notify %s: %s", commit.name, format_endpoint(*secondary), problem)


def _notify_message(commit: ZoneCommit) -> bytes:
    """A NOTIFY for the zone, signed with its first TSIG key for transfers if it has one."""
    wire = compose.query(secrets.randbits(16), NOTIFY | AA, Question(commit.apex, rtypes.SOA), None)
    keys = commit.rules.transfer_keys
    if not keys:
        return wire
    return Exchange(keys[0], commit.clock).sign(wire)
