import pytest

from rootward import Error
from rootward.transaction import script
from support.serving import update


@pytest.mark.parametrize(
    ("line", "same_as"),
    [
        ("prereq nxdomain www.example", "absent www"),
        ("yxdomain www.example.", "present www"),
        ("prereq nxrrset www.example IN A", "absent www A"),
        ("prereq yxrrset www.example a", "present www A"),
        ("prereq yxrrset www.example MX 1 mail.example", "present www MX 1 mail"),
        ('update add www.example 1m IN TXT "a;b" c ; comment', 'add www 60 TXT "a;b" c'),
        ("ttl 5\nADD www.example A 192.0.2.1", "add www 5 A 192.0.2.1"),
        ("update delete www.example", "delete www"),
        ("del www.example 60 IN A", "delete www A"),
        ("update delete www.example CNAME other.example", "delete www CNAME other"),
    ],
)
@pytest.mark.parametrize("ending", ["send", "\n"])
def test_a_line_gives_the_message_that_dnspython_makes(line, same_as, ending):
    ((action, what),) = script.read(f"; a comment\nserver ::1 5300\n{line}\n{ending}", "script")
    expected = update(same_as, key=None)
    assert (action, what.server) == ("send", ("::1", 5300))
    assert what.to_wire(expected.id, b"\7example\0") == expected.to_wire()


def test_each_send_starts_afresh_and_what_is_left_over_is_noticed():
    actions = script.read("zone a\ndel b.a\nshow\nsend\nsend\ndel c.a\nquit\nnonsense", "script")
    assert [(action, list(what.to_lines())[-1]) for action, what in actions] == [
        ("show", "b.a.\t0\tANY\tANY"),
        ("send", "b.a.\t0\tANY\tANY"),
        ("unsent", "c.a.\t0\tANY\tANY"),
    ]


def test_every_faulty_line_is_reported_and_a_secret_is_not_shown():
    with pytest.raises(Error) as raised:
        script.read(
            "add a A 192.0.2.1\nadd a 1 A 192.0.2\nprereq nxrrset a\nlocal nowhere\nkey name hunter2!\n", "script"
        )
    assert [finding.place.line for finding in raised.value.findings] == [1, 2, 3, 4, 5]
    assert "hunter2" not in str([finding.to_json() for finding in raised.value.findings])


@pytest.mark.parametrize(
    "line", ["check-names off", "CHECK-NAMES Yes", "check-svcb no", "class In", "realm", "realm A.B", "# a comment"]
)
def test_a_setting_that_changes_nothing_here_is_read(line):
    assert script.read(f"{line}\ndel a\nSEND\nQUIT\nnonsense", "script") == script.read("del a\nsend", "script")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("gsstsig", "Kerberos"),
        ("oldgsstsig", "Kerberos"),
        ("lease 60", "never expire"),
        ("class CH", "class IN"),
        ("local dns.example", "not an IP address"),
        ("zone", "wrong arguments"),
        ("check-names on\nadd a_b.example 1 A 192.0.2.1", "not a host name"),
        ("check-names on\nadd example 1 MX 1 -a.example", "not a host name"),
    ],
)
def test_what_cannot_be_done_is_refused_with_its_reason(line, cause):
    with pytest.raises(Error, match=cause):
        script.read(line, "script")


def test_check_names_is_for_the_host_names_of_added_records_only():
    script.read("add a_b 1 A 192.0.2.1\ncheck-names on\nadd _a 1 TXT a\nadd *.a 1 A 192.0.2.1\ndel a_b A", "script")
