"""A query to a modern zone goes one way, down the layers, and runs no code for the older generations."""

import sys
import tomllib
from typing import NamedTuple

import dns.message
import pytest

from rootward import Authority
from rootward.wire import message, rtypes
from support import legacy
from support.needs import PROJECT
from support.serving import Rig, code
from support.zones import AWKWARD


class Case(NamedTuple):
    name: str
    rdtype: str
    rcode: str
    has_answer: bool
    in_authority: str | None


CASES = {
    "answer": Case("www.example.", "A", "NOERROR", True, None),
    "referral": Case("host.secure.example.", "A", "NOERROR", False, "NS"),
    "NODATA": Case("www.example.", "TXT", "NOERROR", False, "SOA"),
    "NXDOMAIN": Case("nope.example.", "A", "NXDOMAIN", False, "SOA"),
    "NODATA for a legacy type": Case("example.", "KEY", "NOERROR", False, "SOA"),
}


class Call(NamedTuple):
    """The modules at both ends of a call within the package."""

    caller: str
    callee: str


def layer_depths():
    """For each top-level package, its place in import-linter's contract. The highest layer has 0."""
    contracts = tomllib.loads((PROJECT / "pyproject.toml").read_text())["tool"]["importlinter"]["contracts"]
    (layers,) = [contract["layers"] for contract in contracts if contract.get("containers") == ["rootward"]]
    return {package.strip(): depth for depth, layer in enumerate(layers) for package in layer.split("|")}


def module_of(frame):
    name = frame.f_globals.get("__name__", "")
    return name.removeprefix("rootward.") if name.startswith("rootward.") else None


def traced(function, *arguments, **options):
    """The function's result, and the calls that it made. A call by way of the standard library counts as direct."""
    calls = set()

    def note(frame, event, _):
        if event != "call" or not module_of(frame):
            return
        caller = frame.f_back
        while caller and not module_of(caller):
            caller = caller.f_back
        if caller:
            calls.add(Call(module_of(caller), module_of(frame)))

    previous = sys.getprofile()
    sys.setprofile(note)
    try:
        return function(*arguments, **options), calls
    finally:
        sys.setprofile(previous)


def assert_straight_down(case, wire, calls):
    response = dns.message.from_wire(wire)
    assert (code(response), bool(response.answer)) == (case.rcode, case.has_answer)
    assert (response.authority[0].rdtype.name if response.authority else None) == case.in_authority
    steps = {(call.caller.partition(".")[0], call.callee.partition(".")[0]) for call in calls}
    entered = {callee for _, callee in steps}
    assert "authoritative" in entered
    assert "legacy" not in entered
    depths = layer_depths()
    climbs = {(caller, callee) for caller, callee in steps if depths[callee] < depths[caller]}
    assert not climbs


@pytest.fixture(scope="module", params=["", 'sign = true\ndenial = "nsec"', 'sign = true\ndenial = "nsec3"'])
def server(request, tmp_path_factory):
    with Rig(tmp_path_factory.mktemp("path"), AWKWARD, request.param) as rig:
        yield rig


@pytest.mark.parametrize("tcp", [False, True], ids=["udp", "tcp"])
@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_a_query_through_a_worker_only_goes_down_and_never_through_legacy(server, case, tcp):
    query = dns.message.make_query(case.name, case.rdtype, want_dnssec=True).to_wire()
    server.worker.apply_settings(server.manager.rules)  # The query then finds no cache, and takes a new snapshot.
    assert_straight_down(case, *traced(server.worker.handle, query, "192.0.2.1", tcp))


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_a_query_to_the_library_only_goes_down_and_never_through_legacy(server, case):
    query = dns.message.make_query(case.name, case.rdtype, want_dnssec=True).to_wire()
    assert_straight_down(case, *traced(Authority([server.zone()]).handle, query))


@pytest.mark.parametrize("tcp", [False, True], ids=["udp", "tcp"])
def test_a_legacy_parent_and_a_key_file_still_answer_beside_a_modern_zone(rig, tmp_path, tcp):
    """RFC 2065 §5.6 and §6.3. The rig's own zone, example., is the modern child."""
    root = legacy.signed(".", "rfc2065", legacy.delegation("example.", "rfc2065"))
    (tmp_path / "root.zone").write_text(root.to_text())
    (tmp_path / "keyfile").write_text(legacy.certificate(".", "other."))
    server = rig(
        zone=f'sign = true\n[[zone]]\nname = "."\nfile = "{tmp_path}/root.zone"',
        top=f'keyfiles = ["{tmp_path}/keyfile"]',
    )
    library = Authority([server.zone(), root], keyfiles=[tmp_path / "keyfile"], clock=server.clock)

    for name, rdtype in [("example.", "NXT"), ("example.", "KEY"), ("other.", "KEY")]:
        query = dns.message.make_query(name, rdtype, use_edns=0, payload=1232).to_wire()
        for wire in (server.exchange(query, tcp=tcp)[0], library.handle(query, tcp=tcp)):
            response = message.parse(wire)
            assert [rtypes.to_text(record.rtype) for record in response.answer] == [rdtype, "SIG"]
            assert response.flags & message.AD
