"""An Unbound for one tree. Unlike `support.peers.unbound` it has root hints, and starts without blocking the loop."""

import asyncio
import contextlib
import tempfile
from functools import partial
from pathlib import Path

import dns.asyncquery
import dns.exception
import dns.flags
import dns.message
import dns.rcode

from support import needs
from trees import keys
from trees.generator import address_in
from trees.outcome import FAILED, INSECURE, SECURE, Outcome, records_in

_PATIENCE = 10
"""As long as Rootward gives a question."""
_CONFIG = """
remote-control:
    control-enable: no
server:
    interface: {address}
    outgoing-interface: 127.0.0.1
    access-control: 127.0.0.0/8 allow
    do-ip6: no
    do-not-query-localhost: no
    root-hints: "{directory}/hints"
    trust-anchor: "{anchor}"
    trust-anchor-signaling: no
    module-config: "validator iterator"
    username: ""
    chroot: ""
    pidfile: ""
    directory: "{directory}"
    use-syslog: no
    verbosity: 1
    ede: yes
    # Its default of a minute would outlast the pauses, and so waste its later attempts.
    val-bogus-ttl: 5
    # A hundred of these run at once.
    outgoing-range: 256
    num-queries-per-thread: 128
    incoming-num-tcp: 64
    outgoing-num-tcp: 32
"""


@contextlib.asynccontextmanager
async def running(tree):
    """Gives the function that asks it a question."""
    address = address_in(tree.seed, 254)
    hints = [f". NS {host.name}\n{host.name} A {host.server.address}\n" for host in tree.root.hosts]
    with tempfile.TemporaryDirectory() as directory:
        Path(directory, "hints").write_text("".join(hints))
        config = Path(directory, "unbound.conf")
        config.write_text(_CONFIG.format(address=address, directory=directory, anchor=keys.anchor()))
        command = [needs.peer("unbound"), "-d", "-c", config]
        process = await asyncio.create_subprocess_exec(*command, stderr=asyncio.subprocess.PIPE)
        try:
            await _started(process)
            yield partial(_ask, address)
        finally:
            with contextlib.suppress(ProcessLookupError):
                process.kill()
            await process.communicate()


async def _started(process):
    log = b""
    async for line in process.stderr:
        if b"start of service" in line:
            return
        log += line
    raise RuntimeError(f"Unbound did not start:\n{log.decode()}")


async def _ask(address, question):
    query = dns.message.make_query(*question, want_dnssec=True)
    try:
        response = await dns.asyncquery.tcp(query, address, timeout=_PATIENCE)
    except (dns.exception.Timeout, EOFError):
        return Outcome(FAILED, reason="no response")
    if response.rcode() not in (dns.rcode.NOERROR, dns.rcode.NXDOMAIN):
        errors = [error.to_text() for error in response.extended_errors()]
        return Outcome(FAILED, reason=" ".join([response.rcode().name, *errors]))
    verdict = SECURE if response.flags & dns.flags.AD else INSECURE
    return Outcome(verdict, response.rcode().name, records_in(response.answer))
