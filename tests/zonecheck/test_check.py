import pytest

from rootward import Zone
from rootward.parallel import Workers
from rootward.wire.records import Dnskey
from rootward.zonecheck.verify import check_zone
from support.signing import KEY, codes, dnskey_line, new_key, set_span_size
from support.zones import zone_text

OTHER = new_key()
DNSKEY, CDNSKEY = dnskey_line(KEY.dnskey), dnskey_line(KEY.dnskey, "CDNSKEY")
CDS = KEY.ds().replace(" DS ", " CDS ") + "\n"
DS = f"DS 1 13 2 {'00' * 32}"
SAME_TAG = Dnskey(257, 3, 13, KEY.dnskey.public_key[2:] + KEY.dnskey.public_key[:2])


def check(body):
    return check_zone(Zone.from_text(zone_text(body)), Workers())


def short(text):
    """Without the keys, which differ from one process to the next."""
    return text.partition(" IN ")[0][:30]


@pytest.mark.parametrize(
    ("code", "body"),
    [
        ("cname-and-other-data", "www CNAME ns\nwww TXT x"),
        ("cname-and-other-data", "@ CNAME ns"),
        ("cname-and-other-data", "www CNAME ns\nwww DNAME ns"),
        ("several-records", "www CNAME ns\nwww CNAME @"),
        ("several-records", "www DNAME a.test.\nwww DNAME b.test."),
        ("several-records", "@ SOA ns hostmaster 2 7200 3600 1209600 300"),
        ("soa-not-at-apex", "sub SOA ns hostmaster 2 7200 3600 1209600 300"),
        ("ds-at-apex", f"@ {DS}"),
        ("nsec3-owner", f"www NSEC3 1 0 0 - {'0' * 32} A"),
        ("cds-delete-misused", "@ CDS 1 0 0 00"),
        ("cds-delete-misused", "@ CDNSKEY 257 3 0 AA=="),
        ("cds-delete-misused", CDS + "@ CDS 0 0 0 00"),
        ("cds-delete-misused", CDNSKEY + "@ CDS 0 0 0 00"),
        ("cds-disagrees", CDS + dnskey_line(OTHER.dnskey, "CDNSKEY")),
        ("cds-disagrees", CDS + CDNSKEY + dnskey_line(OTHER.dnskey, "CDNSKEY")),
        ("cds-without-key", CDS + dnskey_line(OTHER.dnskey)),
    ],
    ids=short,
)
def test_each_error_is_found(code, body):
    report = check(body)
    assert not report and codes(report) == {code}


@pytest.mark.parametrize(
    ("code", "body"),
    [
        ("glue-missing", "sub NS ns.sub"),
        ("glue-missing", "@ NS ns2"),
        ("occluded", "sub NS ns\nwww.sub TXT x"),
        ("occluded", "sub NS ns\nsub MX 1 ns"),
        ("out-of-zone", "www.other. A 192.0.2.2"),
        ("forgotten-dot", "@ MX 1 mail.provider.com"),
        ("forgotten-dot", "www.example A 192.0.2.2"),
        ("ttl-differs", "ns 60 A 192.0.2.2"),
        ("ds-without-delegation", f"sub {DS}"),
        ("algorithm-outdated", dnskey_line(new_key(5).dnskey)),
        ("algorithm-unknown", "@ DNSKEY 257 3 200 AAAA"),
        ("key-tag-collision", DNSKEY + dnskey_line(SAME_TAG)),
        ("nsec3-parameters", "@ NSEC3PARAM 1 0 1 -"),
        ("nsec3-parameters", "@ NSEC3PARAM 1 0 0 ab"),
    ],
    ids=short,
)
def test_each_warning_is_found(code, body):
    report = check(body)
    assert report.ok and codes(report) == {code}


def test_a_name_below_a_dname_is_occluded_and_refused():
    report = check("sub DNAME a.test.\nwww.sub A 192.0.2.2")
    assert report.ok and codes(report) == {"occluded", "refused-below-dname"}


@pytest.mark.parametrize(
    "body",
    [
        DNSKEY + CDS + CDNSKEY,
        "@ CDS 0 0 0 00\n@ CDNSKEY 0 3 0 AA==",
        "www CNAME ns\nwww CNAME NS",
        "sub NS ns.sub\nns.sub AAAA 2001:db8::1",
        "sub NS a.pool\n*.pool A 192.0.2.2",
        "@ MX 1 mail.com\nmail.com A 192.0.2.2",
    ],
    ids=short,
)
def test_what_only_resembles_a_fault_passes(body):
    assert check(body).findings == []


def test_an_apex_without_name_servers_is_an_error():
    zone = Zone.from_text(zone_text().replace("@ NS ns\n", ""))
    assert codes(check_zone(zone, Workers()), "error") == {"apex-ns-missing"}


@pytest.mark.parametrize("size", [7, 1000])
def test_thousands_of_like_findings_fold_into_one(monkeypatch, size):
    set_span_size(monkeypatch, size)
    _, finding = check("sub NS ns\n$GENERATE 1-2000 h$.sub TXT x").findings
    assert (finding.code, finding.count) == ("occluded", 2000)
