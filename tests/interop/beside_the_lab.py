"""Print what Rootward, Unbound and DNSViz make of each zone of the lab. It runs in a namespace with only loopback."""

import json
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import dns.flags
import dns.message
import dns.query

from rootward.testing import FAULTS, Lab
from support import commands, peers

SHA1 = "--algorithm-policy", "sha1"
"""Unbound 1.17 still trusts it."""


def errors_in(report):
    if isinstance(report, dict):
        yield from (error["code"] for error in report.get("errors", ()))
    for part in report.values() if isinstance(report, dict) else report if isinstance(report, list) else ():
        yield from errors_in(part)


def compare(fault):
    row = {"ours": [], "unbound": []}
    for name in (f"nothing.{fault}.lab", f"www.{fault}.lab"):
        report = json.loads(commands.rootward("explain", name, *flags, *SHA1, "--json", expect=None).stdout)
        response = dns.query.tcp(dns.message.make_query(name, "A", want_dnssec=True), unbound.address, 60, unbound.port)
        row["ours"].append(report["security"])
        row["unbound"].append(
            "bogus" if response.rcode() == 2 else "secure" if response.flags & dns.flags.AD else "insecure"
        )
    names = f"{fault}.lab", name
    probed = peers.run(
        "dnsviz", "probe", "-A", "-4", "-a", ".", "-x", f".:lab-ns1={lab.root_servers[0]}", *names
    ).stdout
    theirs = json.loads(peers.run("dnsviz", "grok", "-l", "error", input=probed).stdout or "{}")
    return fault, row | {"codes": [one["code"] for one in report["findings"]], "dnsviz": sorted(set(errors_in(theirs)))}


assert [name for _, name in socket.if_nameindex() if name.startswith(("e", "w"))] == [], "this is no empty namespace"
subprocess.run([sys.argv[2], "link", "set", "lo", "up"], check=True)
with Lab(port=53) as lab:
    flags, options = lab.flags(sys.argv[1]), ["aggressive-nsec: no", "qname-minimisation: no"]
    with (
        peers.unbound({".": (lab.root_servers[0], 53)}, lab.anchors, options=options) as unbound,
        ThreadPoolExecutor(2) as pool,
    ):
        print(json.dumps(dict(pool.map(compare, FAULTS))))
