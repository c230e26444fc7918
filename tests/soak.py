"""Both daemons under abuse for a while: soak.py [SECONDS]. It fails on a wrong answer, or on growth. Linux only."""

import asyncio
import collections
import contextlib
import os
import random
import re
import resource
import signal
import socket
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from rootward import Key, Zone, sign_zone, verify_zone
from rootward.net import client, requests
from rootward.net.addresses import parse_server
from rootward.net.encrypted import Dialer
from rootward.net.tls import Tls
from rootward.transaction.credentials import Credentials
from rootward.wire import compose, message, names
from rootward.wire.message import AD, RD, Edns, Question, Rcode
from support.certificates import Issuer
from support.commands import children_of, daemon, page_of, wait_until
from support.serving import GRANT, update, write_config
from support.zones import zone_text

HOSTS, IDLE_CLIENTS, LEEWAY = 2000, 1200, 1.1
BODY = "*.wild A 192.0.2.2\n" + "".join(f"h{n} 5 A 10.0.{n // 256}.{n % 256}\n" for n in range(HOSTS))
LISTEN = ["127.0.0.1:0", "tls://127.0.0.1:0", "https://127.0.0.1:0"]


def question():
    """A name, the code for it, and its address."""
    number, label = random.randrange(HOSTS), f"{random.getrandbits(40):x}"
    return random.choice(
        [
            (f"h{number}.example.", Rcode.NOERROR, [bytes([10, 0, number // 256, number % 256])]),
            (f"{label}.wild.example.", Rcode.NOERROR, [bytes([192, 0, 2, 2])]),
            (f"x{label}.example.", Rcode.NXDOMAIN, []),
            (f"{label}.plain.", Rcode.NOERROR, [bytes([192, 0, 2, 3])]),
            (f"{label[:2]}.forged.", Rcode.NOERROR, [bytes([192, 0, 2, 66])]),
        ]
    )


def query_for(name):
    return compose.query(random.getrandbits(16), RD, Question(names.from_text(name), 1), Edns(dnssec_ok=True))


def mangled():
    wire = bytearray(query_for(question()[0]))
    for _ in range(random.randrange(1, 5)):
        wire[random.randrange(len(wire))] = random.randrange(256)
    return bytes(wire[: random.choice([None, random.randrange(len(wire))])])


class Soak:
    def __init__(self, directory, issuer, server, recursor):
        self.directory, self.daemons, self.trust = directory, {"serve": server, "recursor": recursor}, Tls(issuer.ca)
        self.counts, self.wrong, self.samples = collections.Counter(), [], []
        self.dial, self.server = Dialer(self.trust), server
        # A leak would hide in a process that keeps being replaced, so one worker of each is spared.
        self.spared = {"serve": children_of(server)[1], "recursor": children_of(recursor)[0]}

    def tally(self, kind, is_right, detail):
        self.counts[kind] += 1
        self.wrong += [] if is_right else [f"{kind}: {detail}"]

    async def ask(self):
        who = random.choice(list(self.daemons))
        (name, *truth), endpoint = question(), random.choice(self.daemons[who].endpoints)
        wire = await self.dial(query_for(name), *parse_server(endpoint), tcp=random.random() < 0.02)
        response, is_validated = message.parse(wire), who == "recursor"
        found = [response.rcode, [record.rdata for record in response.answer if record.rtype == 1]]
        if is_validated and name.endswith("forged."):
            self.tally("forgeries refused", found == [Rcode.SERVFAIL, []], (name, found))
        elif response.rcode == Rcode.SERVFAIL:
            raise OSError
        else:
            is_secure = is_validated and name.endswith("example.")
            self.tally("answers", found == truth and bool(response.flags & AD) == is_secure, (who, name, found))

    async def change(self):
        """What is acknowledged is served."""
        name, data = f"u{random.randrange(50)}", socket.inet_ntoa(address := random.randbytes(4))
        where, request = ("127.0.0.1", self.server.port), update(f"replace {name} 1 A {data}").to_wire()
        if message.parse(await client.exchange(request, *where, tcp=True)).rcode:
            raise OSError
        served = message.parse(await client.exchange(query_for(f"{name}.example."), *where, tcp=False)).answer
        self.tally("updates", bool(served) and served[0].rdata == address, (name, served))

    async def transfer(self):
        source = parse_server(random.choice(self.server.endpoints))
        with contextlib.suppress(requests.TransferFailed):
            zone = (await requests.transfer(b"\7example\0", source, Credentials(), time.time, trust=self.trust)).zone
            report = await asyncio.to_thread(verify_zone, zone)
            self.tally("transfers", report.ok, report.findings[:1])

    async def garble(self):
        process = random.choice(list(self.daemons.values()))
        with socket.socket(type=socket.SOCK_DGRAM) as sock:
            for _ in range(20):
                sock.sendto(mangled(), ("127.0.0.1", process.port))
        self.counts["malformed packets"] += 21
        async with self.connected() as writer:
            writer.write(random.choice([len(wire := mangled()).to_bytes(2) + wire, random.randbytes(200)]))

    @contextlib.asynccontextmanager
    async def connected(self):
        """To any port, through TLS or not."""
        process = random.choice(list(self.daemons.values()))
        which = random.randrange(len(process.ports))
        context = self.trust.for_queries(["dot", "h2"][which - 1]) if which and random.random() < 0.3 else None
        _, writer = await asyncio.open_connection("127.0.0.1", process.ports[which], ssl=context)
        try:
            yield writer
        finally:
            writer.transport.abort()

    async def loiter(self):
        """It is idle, or trickles a query, or asks much and reads nothing."""
        await asyncio.sleep(random.random() * 2)
        async with self.connected() as writer:
            self.counts["idle and slow clients"] += 1
            framed = len(wire := query_for("example.")).to_bytes(2) + wire
            parts = random.choices(
                [[b""] * 15, [bytes([byte]) for byte in framed[:15]], [framed * 100] * 3], [60, 39, 1]
            )
            for part in parts[0]:
                if not writer.is_closing():
                    writer.write(part)
                await asyncio.sleep(1)

    async def reload(self):
        (self.directory / "example.zone").write_text(zone_text(f"{BODY}edit TXT {random.random()}"))
        for process in self.daemons.values():
            process.send_signal(signal.SIGHUP)
        self.counts["reloads"] += 1

    async def kill(self):
        who = random.choice(list(self.daemons))
        if victims := [pid for pid in children_of(self.daemons[who]) if pid != self.spared[who]]:
            os.kill(random.choice(victims), signal.SIGKILL)
            self.counts["processes killed"] += 1

    async def weigh(self):
        sample = {}
        for who, process in self.daemons.items():
            for role, pid in (("supervisor", process.pid), ("worker", self.spared[who])):
                sample[f"{who} {role}, MB"] = (
                    int(re.search(r"RssAnon:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) / 1000
                )
                sample[f"{who} {role}, open files"] = len(os.listdir(f"/proc/{pid}/fd"))
        self.samples.append(sample)

    async def repeat(self, action, pause, patience):
        while True:
            try:
                async with asyncio.timeout(patience):
                    await action()
            except OSError:
                self.counts[f"failed to {action.__name__}"] += 1
            await asyncio.sleep(pause)

    async def run(self, seconds):
        plan = [(self.ask, 0, 5)] * 16 + [(self.loiter, 0, 60)] * IDLE_CLIENTS + [(self.weigh, 0.5, 5)]
        plan += [
            (self.change, 0.5, 60),
            (self.transfer, 10, 60),
            (self.garble, 0.05, 5),
            (self.reload, 11, 5),
            (self.kill, 7, 5),
        ]
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds), asyncio.TaskGroup() as group:
                for entry in plan:
                    group.create_task(self.repeat(*entry))

    def growth(self):
        """Each figure's peak in the second third of the run, and in the last."""
        third = len(self.samples) // 3
        parts = self.samples[third : 2 * third], self.samples[2 * third :]
        return {name: [max(sample[name] for sample in part) for part in parts] for name in self.samples[0]}


@contextlib.contextmanager
def running(directory):
    issuer, key, other = Issuer(directory / "ca"), Key.generate("example."), Key.generate("forged.")
    key.save(directory / "keys")
    (directory / "example.zone").write_text(zone_text(BODY))
    (directory / "plain.zone").write_text(zone_text("* A 192.0.2.3", "plain."))
    honest = sign_zone(Zone.from_text(zone_text("* A 192.0.2.4", "forged.")), [other])
    (directory / "forged.zone").write_text(honest.to_text().replace("192.0.2.4", "192.0.2.66"))
    (directory / "anchors").write_text(f"{key.ds()}\n{other.ds()}\n")
    zones = '[[zone]]\nfile = "plain.zone"\n[[zone]]\nfile = "forged.zone"\n[[zone]]\nfile = "example.zone"\n'
    config = write_config(directory, f'cache-size = "2MB"\n{zones}sign = true\nallow-transfer = ["127.0.0.1"]\n{GRANT}')
    flags = ["--workers=2", "--metrics=127.0.0.1:0", *issuer.flags()]
    with daemon("serve", "--config", config, *flags, listen=LISTEN[:2]) as server:
        settings = f'cache-size = "4MB"\nanchors = ["anchors"]\nstate = "r"\n[stub]\n"." = ["{server.endpoints[0]}"]\n'
        (directory / "recursor.toml").write_text(settings)
        with (
            daemon("recursor", "--config", directory / "recursor.toml", *flags, listen=LISTEN) as recursor,
            ThreadPoolExecutor(2) as readers,
        ):
            for process in (server, recursor):
                process.lines = []
                readers.submit(process.lines.extend, process.stderr)
            try:
                yield Soak(directory, issuer, server, recursor)
            finally:
                server.terminate(), recursor.terminate()


def soaked(directory, seconds):
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    with running(directory) as soak:
        asyncio.run(soak.run(seconds))
        for process in soak.daemons.values():
            wait_until(lambda process=process: page_of(process, "/health")[0] == 200)
            soak.wrong += [line for line in process.lines if " ERROR " in line and "status -9" not in line]
            soak.wrong += [line for line in process.lines if not re.match(r"\S+ (INFO|WARNING|ERROR) ", line)]
    return soak


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        done = soaked(Path(scratch), float((sys.argv[1:] or [600])[0]))
    print(*(f"{count:>10,}  {kind}" for kind, count in sorted(done.counts.items())), sep="\n")
    for figure, (middle, last) in done.growth().items():
        print(f"{figure}: {middle:.4g} in the second third, {last:.4g} in the last")
        done.wrong += [f"{figure} is still growing"] * (last > middle * LEEWAY)
    done.wrong += ["over 1% of the queries failed"] * (done.counts["failed to ask"] > done.counts["answers"] / 100)
    sys.exit("\n".join(map(str, done.wrong[:30])) or 0)
