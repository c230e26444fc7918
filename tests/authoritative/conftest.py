import dns.message
import pytest


@pytest.fixture(scope="session")
def ask():
    def ask(authority, name, rtype="A", *, dnssec=False, tcp=True, **options):
        query = dns.message.make_query(name, rtype, want_dnssec=dnssec, **options)
        wire = authority.handle(query.to_wire(), tcp=tcp)
        response = dns.message.from_wire(wire)
        assert query.is_response(response)
        response.size = len(wire)
        return response

    return ask
