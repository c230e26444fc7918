"""What BIND, Knot and NSD make of zone files: each loads them as a primary, and gives its records by AXFR."""

import re
import socket
import struct
import tempfile
from itertools import islice
from pathlib import Path

import dns.exception
import dns.message
import dns.name

from rootward.wire import rtypes
from rootward.zone.nodes import rrsets_of
from support import peers
from support.commands import wait_until

SERVERS = ("BIND", "Knot", "NSD")
HEAD = "$TTL 3600\n@ SOA ns.other. hostmaster.other. 1 7200 3600 1209600 300\n@ NS ns.other.\n"
_KNOT_VERDICT = re.compile(r"\] loaded, serial|zone event 'load' failed")
_BATCH = 300
_MOST_MESSAGES = 100
"""NSD sends empty messages without end if a record is too large for its transfers."""
_COMPRESSED = {**dict.fromkeys((2, 3, 4, 5, 7, 8, 9, 12), (0, 1)), 6: (0, 2), 14: (0, 2), 15: (2, 1)}
"""RFC 3597 §4. By type: how many bytes stand before the names, and how many names there are."""


def records_of(zone):
    """Ours, in the form that `load` gives."""
    records = set()
    for rrset in rrsets_of(zone.packed_nodes()):
        owner = rrset.owner.lower()
        records |= {(owner, rrset.rtype, rrset.ttl, data) for data in rrset.rdatas}
        records |= {(owner, rtypes.RRSIG, rrset.signature_ttl, data) for data in rrset.signatures}
    return records


def load(server, files):
    """`files` has the bytes of each origin's file. Gives each origin's records, or None if the server refuses it."""
    with tempfile.TemporaryDirectory() as name:
        directory = Path(name)
        paths = {origin: directory / f"{number}.zone" for number, origin in enumerate(files)}
        for origin, path in paths.items():
            path.write_bytes(files[origin])
        paths = {origin: path for origin, path in paths.items() if _is_worth_loading(server, origin, path)}
        loaded = dict.fromkeys(files)
        while paths:
            _take_some(server, directory, paths, loaded)
        return loaded


def _take_some(server, directory, paths, loaded):
    """Move zones from `paths` to `loaded`. One that ends the server counts as refused."""
    batch = dict(islice(paths.items(), _BATCH))
    with {"BIND": _bind, "Knot": _knot, "NSD": _nsd}[server](directory, batch) as running:
        if server == "Knot":
            wait_until(lambda: len(_KNOT_VERDICT.findall("".join(running.log))) >= len(batch))
        for origin in batch:
            del paths[origin]
            try:
                loaded[origin] = _transfer(running, origin)
            except OSError:
                return


def _is_worth_loading(server, origin, path):
    """Some files end the whole server, so each is tried alone first."""
    if server == "Knot":
        done = peers.run("kzonecheck", "-d", "off", "-o", origin, path, expect=None)
        return done.returncode >= 0 and "failed to run" not in done.stderr
    return server == "BIND" or peers.run("nsd-checkzone", origin, path, expect=None).returncode == 0


def _bind(directory, paths):
    """With the checks of `named-checkzone -i none`."""
    zones = "".join(f'zone "{origin}" {{ type primary; file "{path}"; }};\n' for origin, path in paths.items())
    options = "check-names primary warn; check-integrity no; allow-transfer { 127.0.0.1; };"
    return peers.named(directory, zones, options=options)


def _knot(directory, paths):
    zones = "".join(f"  - domain: {origin}\n    file: {path}\n    acl: local\n" for origin, path in paths.items())
    defaults = "    journal-content: none\n    zonefile-sync: -1\n"
    access = "acl:\n  - id: local\n    address: 127.0.0.1\n    action: transfer\n"
    return peers.knot(directory, f"{defaults}{access}zone:\n{zones}")


def _nsd(_, paths):
    zone = 'zone:\n  name: "{}"\n  zonefile: "{}"\n  provide-xfr: 127.0.0.1 NOKEY\n'
    return peers.nsd({}, more="".join(zone.format(*item) for item in paths.items()))


def _transfer(server, origin):
    query = dns.message.make_query(origin, "AXFR").to_wire(prepend_length=True)
    records = []
    with socket.create_connection(tuple(server), 10) as connection, connection.makefile("rb") as stream:
        connection.sendall(query)
        for _ in range(_MOST_MESSAGES):
            wire = stream.read(int.from_bytes(stream.read(2)))
            if not wire:
                raise ConnectionResetError
            if wire[3] & 15:
                return None
            records += _answers(wire)
            if len(records) > 1 and records[-1] == records[0]:
                break
    return set(records)


def _answers(wire):
    """Without reading the data, which may be malformed."""
    questions, answers = struct.unpack_from("!HH", wire, 4)
    offset = _name(wire, 12)[1] + 4 if questions else 12
    for _ in range(answers):
        owner, offset = _name(wire, offset)
        rtype, _, ttl, size = struct.unpack_from("!HHIH", wire, offset)
        start = offset + 10
        offset = start + size
        yield owner.lower(), rtype, ttl, _decompressed(wire, rtype, start, offset)


def _decompressed(wire, rtype, start, end):
    before, count = _COMPRESSED.get(rtype, (0, 0))
    offset = min(start + before, end)
    data = wire[start:offset]
    for _ in range(count):
        if offset < end:
            try:
                name, offset = _name(wire, offset)
            except dns.exception.DNSException:
                break
            data += name
    return data + wire[offset:end]


def _name(wire, offset):
    name, size = dns.name.from_wire(wire, offset)
    return name.to_wire(), offset + size
