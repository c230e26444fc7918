import functools

import dns.resolver
import pytest

from rootward.net.addresses import format_endpoint, parse_endpoint, system_resolvers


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
    [("nameserver 127.0.0.53\nnameserver ::1\n", [("127.0.0.53", 53), ("::1", 53)]), ("search example\n", [])],
)
def test_the_system_resolvers_are_those_of_resolv_conf(tmp_path, monkeypatch, text, servers):
    (tmp_path / "resolv.conf").write_text(text)
    monkeypatch.setattr(
        dns.resolver, "Resolver", functools.partial(dns.resolver.Resolver, str(tmp_path / "resolv.conf"))
    )
    assert system_resolvers() == servers
