"""Content that makes a secondary refuse the zone is found, in a whole zone and in a change."""

import contextlib
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rootward.findings.content import REFUSED_BY_SECONDARIES
from rootward.parallel import Workers
from rootward.store.store import Store
from rootward.zone.spans import SPAN_SIZE
from rootward.zonecheck.content import check_change, check_content
from support.needs import PROJECT
from support.refusals import HASH, REFUSED, TAKEN, addresses, naptr, types, zone_with
from support.zones import AWKWARD

DNSKEY = "@ DNSKEY 257 3 13 AAAA\n"


@pytest.fixture(scope="module")
def change(tmp_path_factory):
    """Gives the findings of a change from one body to another. A renewal also puts back every node."""

    def findings(before, after, *, renewal=False):
        with store.change(0) as transaction:
            version = transaction.edit(zone_with("").apex)
            version.clear()
            version.replace_with(zone_with(before))
            version.nodes.touched.clear()
            version.hashed.touched.clear()
            version.replace_with(zone_with(after))
            for table in (version.nodes, version.hashed) if renewal else ():
                for key, node in list(table.forwards_from(b"")):
                    table.put(key, node)
            found = list(check_change(version))
            transaction.remove(version.apex)
        return found

    with contextlib.closing(Store(tmp_path_factory.mktemp("store"))) as store:
        yield findings


def refusals(findings):
    return [finding for finding in findings if finding.code in REFUSED_BY_SECONDARIES]


def in_zone(body):
    return refusals(check_content(zone_with(body), Workers()))


def places(findings):
    return [(finding.code, finding.name, finding.type) for finding in refusals(findings)]


def short(value):
    return value[:50] if isinstance(value, str) else None


@pytest.mark.parametrize(("code", "servers", "body"), REFUSED, ids=short)
def test_each_refusal_is_a_warning_that_names_its_servers(code, servers, body, change):
    (finding,) = in_zone(body)
    assert finding.code == code
    assert not finding.is_error
    assert finding.message.startswith(f"A {' or '.join(servers)} secondary refuses the zone")
    assert refusals(change("", body)) == [finding]
    assert refusals(change(body, body, renewal=True)) == []
    assert refusals(change(body, "")) == []


@pytest.mark.parametrize("body", [AWKWARD, *TAKEN], ids=short)
def test_what_secondaries_take_is_not_reported(body, change):
    assert in_zone(body) == []
    assert refusals(change("", body)) == []


def test_every_code_has_an_example_and_a_row_in_the_manual():
    manual = (PROJECT / "docs/reference/zone-files.md").read_text("utf-8")
    assert {example.code for example in REFUSED} == REFUSED_BY_SECONDARIES
    assert set(re.findall(r"^\| `(refused-[\w-]+)`", manual, re.MULTILINE)) == REFUSED_BY_SECONDARIES


def test_the_message_says_what_is_wrong_inside_a_record():
    (finding,) = in_zone(naptr("!^+1(.*)$!\\1!"))
    assert finding.message.endswith("NAPTR record: its regular expression has a + with nothing to repeat.")


def test_an_error_is_not_repeated_as_a_refusal():
    findings = check_content(zone_with("c CNAME a.test.\nc A 192.0.2.2"), Workers())
    assert [finding.code for finding in findings] == ["cname-and-other-data"]


def test_a_new_dname_is_blamed_for_the_names_below_it(change):
    before = "a.d A 192.0.2.2\nb.c.d A 192.0.2.3\nda A 192.0.2.4\n"
    assert places(change(before, before + "d DNAME a.test.")) == [
        ("refused-below-dname", "a.d.example.", ""),
        ("refused-below-dname", "b.c.d.example.", ""),
    ]


def test_names_below_nested_dnames_are_counted_once_in_every_span():
    hosts = "".join(f"h{number}.e.d A 192.0.2.2\n" for number in range(SPAN_SIZE + 10))
    (finding,) = in_zone("d DNAME a.test.\ne.d DNAME a.test.\n" + hosts)
    assert finding.count == SPAN_SIZE + 11


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (addresses(103), addresses(102)),
        ("* NS a.test.", "* NS a.test.\n* TXT new"),
        ("x X25 1\nx X25 2", "x X25 1"),
        ("@ NSEC3PARAM 0 0 0 -\n@ NSEC3PARAM 2 0 0 -", "@ NSEC3PARAM 0 0 0 -"),
        ("d DNAME a.\ne.d DNAME a.\nx.e.d TXT old", "d DNAME a.\nx.e.d TXT old"),
    ],
    ids=short,
)
def test_a_change_is_not_blamed_for_a_fault_that_it_leaves(before, after, change):
    assert in_zone(after)
    assert refusals(change(before, after)) == []


def test_a_second_faulty_record_is_a_new_fault(change):
    assert places(change("x X25 1", "x X25 1\nx X25 2")) == [("refused-record-data", "x.example.", "X25")]


@pytest.mark.parametrize(
    ("apex", "most"), [(DNSKEY, 49), (DNSKEY + "@ NSEC3PARAM 1 0 0 -\n", 50)], ids=["NSEC", "NSEC3"]
)
def test_the_records_that_signing_will_add_are_counted(apex, most, change):
    crowded = [("refused-too-many-types", "x.example.", "")]
    assert in_zone(apex + types(most)) == []
    assert places(in_zone(apex + types(most + 1))) == crowded
    assert places(change(apex + types(most), apex + types(most + 1))) == crowded


def test_a_name_that_is_no_longer_hidden_will_be_signed(change):
    after = DNSKEY + types(60).replace("x ", "x.d ")
    assert in_zone(after + "d NS a.test.") == []
    assert places(change(after + "d NS a.test.", after)) == [("refused-too-many-types", "x.d.example.", "")]


def test_a_change_cannot_bring_a_misplaced_nsec3(change):
    (finding,) = change("", f"* NSEC3 1 0 0 - {HASH} A")
    assert finding.code == "nsec3-owner"
    assert finding.is_error


OWNERS = ["a", "*.a", "b.a", "c.b.a"]
DATA = ["NS a.", "DNAME a.", "DNAME b.", "CNAME a.", "CNAME b.", "A 192.0.2.2", "KEY 256 3 13 AAAA", "X25 1"]
LINES = st.sampled_from(["@ DNAME a.", *(f"{owner} {data}" for owner in OWNERS for data in DATA)])


@given(before=st.sets(LINES, max_size=6), toggled=st.sets(LINES, max_size=4))
def test_a_change_has_exactly_the_refusals_that_the_whole_zone_gains(before, toggled, change):
    old = "\n".join(sorted(before))
    new = "\n".join(sorted(before ^ toggled))
    gained = set(in_zone(new)) - set(in_zone(old))
    found = refusals(change(old, new))
    assert len(found) == len(gained)
    assert set(found) == gained
