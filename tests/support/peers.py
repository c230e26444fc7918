"""Run other implementations on loopback. None of them needs privileges, unless it is given a port below 1024."""

import contextlib
import ipaddress
import os
import signal
import socket
import subprocess
import tempfile
import threading
from pathlib import Path
from typing import NamedTuple

from support import needs

_PATIENCE = 120
_NOT_LOOPBACK = list(ipaddress.ip_network("0.0.0.0/0").address_exclude(ipaddress.ip_network("127.0.0.0/8")))


class Server(NamedTuple):
    address: str
    port: int

    def __str__(self):
        return f"[{self.address}]:{self.port}" if ":" in self.address else f"{self.address}:{self.port}"


class Running(Server):
    """It also has the `pid` of its process, and the lines of its `log`."""


def run(program, *arguments, expect=0, **options):
    """A peer's finished process, which must have exited with `expect` (None: anything)."""
    command = [needs.peer(program), *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=300, **options)
    assert expect in (None, done.returncode), f"{program}: exit {done.returncode}\n{done.stdout}\n{done.stderr}"
    return done


def free_port(*addresses):
    """A port that is free for UDP and TCP on all of the addresses."""
    addresses = [_loopback(address) for address in addresses or ["127.0.0.1"]]
    for attempts_left in reversed(range(20)):
        port = 0
        try:
            with contextlib.ExitStack() as opened:
                for address in addresses:
                    for kind in (socket.SOCK_STREAM, socket.SOCK_DGRAM):
                        sock = socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET, kind)
                        opened.enter_context(sock).bind((address, port))
                        port = sock.getsockname()[1]
        except OSError:
            if not attempts_left:
                raise
        else:
            break
    return port


def usable(address):
    """The loopback address, if this machine has it. Not all have ::1, or 127.0.0.2."""
    try:
        free_port(address)
    except OSError:
        needs.missing(f"the address {address}")
    return address


@contextlib.contextmanager
def nsd(zones, address="127.0.0.1", port=None, more=""):
    """NSD, authoritative for `zones`: a mapping from each origin to its master file. `more` is configuration."""
    server = Server(_loopback(address), port or free_port(address))
    with tempfile.TemporaryDirectory() as directory:
        config = f"""
server:
    ip-address: {server.address}@{server.port}
    username: ""
    chroot: ""
    pidfile: ""
    database: ""
    zonesdir: "{directory}"
    xfrdir: "{directory}"
    xfrdfile: "{directory}/xfrd.state"
    zonelistfile: "{directory}/zone.list"
    server-count: 1
    rrl-ratelimit: 0
    rrl-size: 1
remote-control:
    control-enable: no
"""
        for origin, path in zones.items():
            config += f'zone:\n    name: "{origin}"\n    zonefile: "{Path(path).resolve()}"\n'
        with _running("nsd", server, Path(directory), config + more, "nsd started") as running:
            yield running


@contextlib.contextmanager
def unbound(stubs, anchors=(), address="127.0.0.1", port=None, options=()):
    """Unbound, validating from `anchors` (DS or DNSKEY text).

    `stubs` maps each origin to its server's IPv4 (address, port). Unbound follows a referral to port 53 only, so a
    hierarchy on another port needs an entry for every zone. Without an entry, the root is at the first server.
    `options` are more lines for the `server:` clause. It will not query outside loopback, whatever the glue says.
    """
    server = Server(_loopback(address), port or free_port(address))
    with tempfile.TemporaryDirectory() as directory:
        lines = [
            *(f"do-not-query-address: {network}" for network in _NOT_LOOPBACK),
            *(f'trust-anchor: "{" ".join(anchor.split())}"' for anchor in anchors),
            *options,
        ]
        config = f"""
remote-control:
    control-enable: no
server:
    interface: {server.address}@{server.port}
    outgoing-interface: 127.0.0.1
    do-ip6: no
    do-not-query-localhost: no
    so-reuseport: no
    username: ""
    chroot: ""
    pidfile: ""
    directory: "{directory}"
    use-syslog: no
    verbosity: 1
    val-log-level: 2
    module-config: "validator iterator"
    trust-anchor-signaling: no
""" + "".join(f"    {line}\n" for line in lines)
        for origin, (host, host_port) in {".": next(iter(stubs.values())), **stubs}.items():
            config += f'stub-zone:\n    name: "{origin}"\n    stub-addr: {_loopback(host)}@{host_port}\n'
        with _running("unbound", server, Path(directory), config, "start of service") as running:
            yield running


@contextlib.contextmanager
def named(directory, more, port=None, options=""):
    """BIND, with `more` configuration. It notifies only those that are listed, and asks no one."""
    server = Server("127.0.0.1", port or free_port())
    config = f"""
options {{
    directory "{directory}"; pid-file none; session-keyfile none;
    listen-on port {server.port} {{ 127.0.0.1; }}; listen-on-v6 {{ none; }};
    recursion no; dnssec-validation no; notify explicit; notify-delay 0; max-ixfr-ratio unlimited;
    {options}
}};
controls {{ }};
"""
    with _running("named", server, directory, config + more, " running\n", ["-g", "-4", "-n", "1"]) as running:
        yield running


@contextlib.contextmanager
def knot(directory, more, port=None):
    """Knot, with `more` configuration."""
    server = Server("127.0.0.1", port or free_port())
    config = f"""
server:
    listen: 127.0.0.1@{server.port}
    rundir: "{directory}"
    udp-workers: 1
    tcp-workers: 1
    background-workers: 1
database:
    storage: "{directory}"
log:
  - target: stderr
    any: info
template:
  - id: default
    storage: "{directory}"
"""
    with _running("knotd", server, directory, config + more, "server started", []) as running:
        yield running


@contextlib.contextmanager
def redis(directory, port=None, more=""):
    server = Server("127.0.0.1", port or free_port())
    config = f'bind 127.0.0.1\nport {server.port}\nsave ""\ndir "{directory}"\nlogfile ""\n{more}\n'
    with _running("redis-server", server, directory, config, "Ready to accept connections", None) as running:
        yield running


def _loopback(address):
    if not ipaddress.ip_address(address).is_loopback:
        raise ValueError(f"peers run on loopback only, not on {address}")
    return address


@contextlib.contextmanager
def _running(program, server, directory, config, ready, flags=("-d",)):
    """Wait for the line `ready`. The rest of the log is printed, for pytest to show beside a failure."""
    path = directory / f"{program}.conf"
    path.write_text(config)
    command = [needs.peer(program), *([] if flags is None else [*flags, "-c"]), path]
    process = subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, errors="replace", start_new_session=True
    )
    log, settled = [], threading.Event()

    def follow():
        for line in process.stdout:
            log.append(line)
            if ready in line:
                settled.set()
        settled.set()

    follower = threading.Thread(target=follow, daemon=True)
    with process:
        follower.start()
        try:
            settled.wait(_PATIENCE)
            assert any(ready in line for line in log), f"{program} did not start"
            running = Running(*server)
            running.pid, running.log = process.pid, log
            yield running
        finally:
            # NSD is several processes, and none has state worth saving.
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            follower.join(_PATIENCE)
            print(*log if "PYTEST_CURRENT_TEST" in os.environ else (), sep="", end="")
