import socket

import pytest

from rootward.net import scopes
from rootward.net.addresses import Prefix, format_endpoint, matcher, parse_endpoint, parse_url, system_resolvers

INDEX, INTERFACE = socket.if_nameindex()[0]


@pytest.mark.parametrize(
    ("text", "endpoint"),
    [
        ("127.0.0.1", ("127.0.0.1", 53)),
        ("127.0.0.1:5300", ("127.0.0.1", 5300)),
        ("127.0.0.1#5300", ("127.0.0.1", 5300)),
        ("127.0.0.1:0", ("127.0.0.1", 0)),
        ("localhost:65535", ("127.0.0.1", 65535)),
        ("::1", ("::1", 53)),
        ("::1#5300", ("::1", 5300)),
        ("[::1]", ("::1", 53)),
        ("[0:0::1]:5300", ("::1", 5300)),
        ("FE80::1%Eth0", ("fe80::1%Eth0", 53)),
        ("fe80::1%2#5300", ("fe80::1%2", 5300)),
        ("[fe80::1%eth0.7]:5300", ("fe80::1%eth0.7", 5300)),
        ("2001:DB8::1:53", ("2001:db8::1:53", 53)),
    ],
)
def test_an_endpoint_is_read_in_each_usual_form(text, endpoint):
    assert parse_endpoint(text) == endpoint


@pytest.mark.parametrize(
    "text", ["", ":53", "127.0.0.1:", "127.0.0.1:65536", "127.0.0.1:-1", "127.0.0.1:dns", "127.1", "[::1", "ns.example"]
)
def test_anything_else_is_refused_with_an_example(text):
    with pytest.raises(ValueError, match=r"an address such as 127\.0\.0\.1:5300"):
        parse_endpoint(text)


def test_the_default_port_can_be_chosen():
    assert parse_endpoint("::1", 5300) == ("::1", 5300)


def test_only_an_ipv6_address_is_written_in_brackets():
    assert (format_endpoint("127.0.0.1", 53), format_endpoint("::1", 53)) == ("127.0.0.1:53", "[::1]:53")


@pytest.mark.parametrize(
    ("text", "servers"),
    [
        ("nameserver 127.0.0.53\nnameserver ::1\n", [("127.0.0.53", 53), ("::1", 53)]),
        ("search example\n", []),
        *(
            (f"nameserver 127.0.0.1\n{odd}\nnameserver fe80::1%lo # link\r\n", [("127.0.0.1", 53), ("fe80::1%lo", 53)])
            for odd in ("nameserver dns.example", "nameserver", "search a..b", "# M\xfcller", "options ndots:x", "\0")
        ),
        ("nameserver fe80::1%eth0\n", [("fe80::1%eth0", 53)]),
        ("nameserver fe80::1%\xff\nnameserver 127.0.0.9\n", [("127.0.0.9", 53)]),
    ],
)
def test_the_system_resolvers_are_those_of_resolv_conf(tmp_path, monkeypatch, text, servers):
    (tmp_path / "resolv.conf").write_text(text, "latin-1")
    monkeypatch.setattr("rootward.net.resolv_conf.PATH", tmp_path / "resolv.conf")
    assert system_resolvers() == servers


@pytest.mark.parametrize("text", ["fe80::1%", "fe80::1%lo:5300", "192.0.2.1%lo"])
def test_a_misplaced_interface_is_refused(text):
    with pytest.raises(ValueError, match="an address such as"):
        parse_endpoint(text)


@pytest.mark.parametrize(("written", "interface"), [("%eth0", "eth0"), ("%25eth0", "eth0"), ("%25", "25")])
def test_a_url_has_its_interface_in_either_form_but_a_certificate_has_none(written, interface):
    url = parse_url(f"https://[fe80::1{written}]")
    assert (url.host, url.name) == (f"fe80::1%{interface}", "fe80::1")


@pytest.mark.parametrize(
    ("entry", "peer", "is_listed"),
    [
        ("fe80::/10", f"fe80::1%{INTERFACE}", True),
        ("fe80::1", f"fe80::1%{INTERFACE}", True),
        (f"fe80::1%{INDEX}", f"fe80::1%{INTERFACE}", True),
        (f"fe80::9%{INTERFACE}/64", f"fe80::1%{INTERFACE}", True),
        (f"fe80::9%{INTERFACE}/64", "fe80::1%other0", False),
        (f"fe80::9%{INTERFACE}", f"fe80::1%{INTERFACE}", False),
        (f"fe80::1%{INTERFACE}", "127.0.0.1", False),
        (f"::1%{INTERFACE}", "::1", True),
    ],
)
def test_an_access_list_holds_to_an_interface_only_if_it_names_one(entry, peer, is_listed):
    assert matcher([str(Prefix.from_text(entry))])(peer) == is_listed


@pytest.mark.parametrize("interface", ["nowhere0", "0", "999999", "9" * 30, "x" * 300, "\0"])
def test_an_unknown_interface_is_named(interface):
    with pytest.raises(OSError, match="there is no network interface"):
        scopes.to_socket(f"fe80::1%{interface}", 53)


def test_a_link_local_address_needs_an_interface():
    with pytest.raises(OSError, match="needs its interface"):
        scopes.to_socket("fe80::1", 53)


@pytest.mark.parametrize(
    "flag",
    ["--listen=[{}]:5300", "--forward={}", "--forward=tls://[{}]", "--allow={}/64", "--allow={}", "--metrics={}"],
)
def test_a_daemon_refuses_an_unknown_interface(run, flag):
    assert "nowhere0" in run("recursor", "--check", flag.format("fe80::1%nowhere0"), expect=2).stderr
