"""The authoritative server: all of it in one process under a moved clock, and a client for the real one."""

import asyncio
import base64
import contextlib
import hashlib
import inspect
from unittest import mock

import dns.message
import dns.query
import dns.rcode
import dns.tsig
import dns.update

from rootward import Zone
from rootward.server.query.access_control import AccessControl
from rootward.server.query.rate_limit import RateLimiter
from rootward.server.query.replays import SeenRequests
from rootward.server.query.worker import Worker
from rootward.server.rules import Rules
from rootward.server.settings import Config
from rootward.server.zones.manager import ZoneManager
from rootward.settings import reader
from rootward.store.store import Store
from support.signing import APEX, NOW
from support.zones import zone_text

KEYS = {name: dns.tsig.Key(name, hashlib.sha256(name.encode()).digest()) for name in ("admin", "acme", "xfr")}
SECRETS = {name: base64.b64encode(key.secret).decode() for name, key in KEYS.items()}
GRANT = '[[zone.grant]]\nkey = "admin"\n'


def key_block(name):
    return f'key "{name}" {{\n\talgorithm hmac-sha256;\n\tsecret "{SECRETS[name]}";\n}};\n'


def write_config(directory, text):
    """Write a configuration file, with a state directory and the TSIG keys beside it. Returns its path."""
    directory.mkdir(exist_ok=True)
    (directory / "tsig.key").write_text("".join(map(key_block, KEYS)))
    (directory / "serve.toml").write_text(f'state = "state"\ntsig-keys = ["tsig.key"]\n{text}')
    return directory / "serve.toml"


def update(*lines, key="admin", zone="example."):
    """Each line is a method of dnspython's UpdateMessage and its arguments, as in "add www 60 A 192.0.2.1"."""
    message = dns.update.UpdateMessage(zone, keyring=KEYS[key] if isinstance(key, str) else key)
    for line in lines:
        method, name, *rest = line.split(None, 4 if line.startswith(("add", "replace")) else 3)
        getattr(message, method)(name, *(int(word) if word.isdigit() else word for word in rest))
    return message


def code(response):
    return dns.rcode.to_text(response.rcode())


def data(response):
    return sorted(str(rdata) for rrset in response.answer if rrset.rdtype.name != "RRSIG" for rdata in rrset)


def over_tcp(port, message):
    return dns.query.tcp(message, "127.0.0.1", 60, port)


def look_up(port, name, rdtype="A"):
    return data(dns.query.udp_with_fallback(dns.message.make_query(name, rdtype), "127.0.0.1", 60, port)[0])


def transferred(port, origin="example.", key=None):
    query = dns.query.xfr("127.0.0.1", origin, port=port, keyring=KEYS.get(key), relativize=False, lifetime=60)
    return Zone.from_text("\n".join(str(rrset) for message in query for rrset in message.answer), origin)


class Rig(contextlib.ExitStack):
    """A zone manager and a worker in one process, which serve example. from a file.

    `zone` and `top` are more TOML, for that zone and for the server.
    """

    def __init__(self, directory, body="", zone=GRANT, top=""):
        super().__init__()
        self.directory = directory
        self.file = directory / "example.zone"
        self.now = NOW
        self.file.write_text(zone_text(body))
        self._runner = self.enter_context(asyncio.Runner())
        generation = memoryview(bytearray(8)).cast("Q")
        self.store = Store(directory, on_commit=lambda: generation.__setitem__(0, generation[0] + 1))
        self.callback(self.store.close)
        self.configure(zone, top)
        access_control = AccessControl(self.store, self, SeenRequests(directory), self.clock)
        self.worker = Worker(self.store, self.manager.rules, generation, RateLimiter(), access_control, self.clock)

    def clock(self):
        return self.now

    def configure(self, zone=GRANT, top=""):
        """Start a new zone manager with these settings, as a restart does. Returns the codes of the errors."""
        path = write_config(self.directory, f'{top}\n[[zone]]\nfile = "example.zone"\n{zone}')
        return self.start_from(path)

    def start_from(self, path):
        self.manager = ZoneManager(
            self.store, Rules(reader.load(Config, path, {}), path, self.now), self.directory, self.clock
        )
        return self.reload()

    def reload(self, body=None):
        if body is not None:
            self.file.write_text(zone_text(body))
        self._runner.run(self.manager.load())
        return [finding.code for error in self.manager.failures for finding in error.findings if finding.is_error]

    @property
    def commit(self):
        return self.manager._zones[APEX].commit

    async def ask(self, request):
        """The rig is its own IPC channel to the zone manager."""
        return await self.manager.handle(request)

    def exchange(self, wire, address="127.0.0.1", tcp=True):
        """The messages that come back."""
        reply = self.worker.handle(wire, address, tcp)
        reply = self._runner.run(reply) if inspect.iscoroutine(reply) else reply
        return [reply] if isinstance(reply, bytes) else list(reply)

    def send(self, message, **options):
        with mock.patch("time.time", self.clock):
            (wire,) = self.exchange(message.to_wire(), **options)
            return dns.message.from_wire(wire, keyring=message.keyring, request_mac=message.mac) if wire else None

    def update(self, *lines, **options):
        return code(self.send(update(*lines, **options)))

    def data(self, name, rdtype="A"):
        return data(self.send(dns.message.make_query(f"{name}.example.".lstrip("@."), rdtype), tcp=False))

    def zone(self):
        return self.commit.current()
