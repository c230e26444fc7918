"""The recursor beside Unbound, one core each. NSD serves a signed root and its child, on the client's core."""

import argparse
import contextlib
import tempfile
from functools import partial
from pathlib import Path

import zone_generator
from load import Rate, dnsperf, on_the_clients_core, on_the_servers_core, rate_row
from measure import ROOTWARD, compile_rootward, medians, print_table, seconds
from zone_generator import ORIGIN

from rootward import Key
from support import peers
from support.certificates import Issuer
from support.commands import daemon
from support.zones import zone_text

NAMES, CACHED = 40_000, 5000
_LOADS = {
    "cached": "Cached answers, DO set",
    "new": "Names never seen, each validated",
    "dot": "Cached answers over TLS",
    "doh": "Cached answers over HTTPS",
}
_UNBOUND = ["num-threads: 1", "msg-cache-size: 64m", "rrset-cache-size: 128m", 'local-zone: "test." nodefault']


def prepare(directory: Path) -> str:
    """Gives the root's DS."""
    root, child = Key.generate("."), Key.generate(ORIGIN)
    zone_generator.write(directory / "bench.zone", NAMES)
    (directory / "root.zone").write_text(zone_text(f"{ORIGIN} NS ns\n{child.ds()}", "."))
    for key, file in ((root, "root.zone"), (child, "bench.zone")):
        key.save(directory / "keys")
        seconds([*ROOTWARD, "sign", file, "--no-verify"], directory)
    questions = [f"{name} A\n" for name in zone_generator.hosts(NAMES)]
    (directory / "cached").write_text("".join(questions[:CACHED]))
    (directory / "new").write_text("".join(questions[CACHED:]))
    (directory / "root.ds").write_text(root.ds())
    return root.ds()


def measure(directory: Path, start: partial, load: str, ports: dict[str, int]) -> Rate:
    """Each run has a new server, warmed up on the names that are to be cached."""
    with contextlib.ExitStack() as stack:
        with on_the_servers_core():
            server = stack.enter_context(start())
        run = partial(dnsperf, server.pid, server.port, rcode="NOERROR")
        run(directory / "cached", seconds=30, once=True)
        if load == "new":
            return run(directory / "new", seconds=30, once=True)
        if load in ports:
            run = partial(dnsperf, server.pid, ports[load], rcode="NOERROR", mode=load)
        run(directory / "cached", seconds=1)
        return run(directory / "cached", seconds=4)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    rounds = parser.parse_args().rounds
    compile_rootward()
    with tempfile.TemporaryDirectory() as name:
        directory = Path(name)
        anchor = prepare(directory)
        on_the_clients_core()
        with peers.nsd({".": directory / "root.zone.signed", ORIGIN: directory / "bench.zone.signed"}) as nsd:
            config = f'anchors = ["root.ds"]\nstate = "."\n[stub]\n"." = ["{nsd}"]\n"{ORIGIN}" = ["{nsd}"]\n'
            (directory / "recursor.toml").write_text(config)
            (certificate, key), ports = Issuer(directory).issue(), {"dot": peers.free_port(), "doh": peers.free_port()}
            listen = ["127.0.0.1:0", f"tls://127.0.0.1:{ports['dot']}", f"https://127.0.0.1:{ports['doh']}"]
            flags = ["--config", directory / "recursor.toml", "--tls-cert", certificate, "--tls-key", key]
            options = [*_UNBOUND, f"tls-port: {ports['dot']}", f"https-port: {ports['doh']}"]
            options += [f'tls-service-pem: "{certificate}"', f'tls-service-key: "{key}"']
            options += [f"interface: 127.0.0.1@{port}" for port in ports.values()]
            starts = {
                "ours": partial(daemon, "recursor", *flags, listen=listen),
                "Unbound": partial(peers.unbound, {".": nsd, ORIGIN: nsd}, [anchor], options=options),
            }
            jobs = {
                f"{who} {load}": partial(measure, directory, starts[who], load, ports)
                for load in _LOADS
                for who in starts
            }
            rates = medians(jobs, rounds)
    rows = [
        rate_row(text, rates[f"ours {load}"], {"Unbound": rates[f"Unbound {load}"]}) for load, text in _LOADS.items()
    ]
    print_table(["Load", "Rootward: rate, CPU for each answer", "Beside", "Ratio of rates"], rows)


if __name__ == "__main__":
    main()
