"""Name servers in memory, each at its own address, for a resolver to iterate through."""

import asyncio

import dns.flags
import dns.message
import dns.rcode

import rootward
from support import simulated_time
from support.hierarchy import DAY, NOW, key_of

ROOT, TLD, CHILD, SPARE = "192.0.2.1", "192.0.2.2", "192.0.2.3", "192.0.2.4"
HOSTS = """
www A 203.0.113.1
short 60 A 203.0.113.2
a.b.c A 203.0.113.3
*.wild A 203.0.113.4
alias CNAME www
"""


def zone(origin, body="", *, keys=None, now=NOW, **options):
    """Signed with its usual key, unless `keys` is empty."""
    text = (
        f"$ORIGIN {origin}\n$TTL 3600\n@ SOA ns hostmaster 1 7200 3600 1209600 300\n@ NS ns\nns A 192.0.2.9\n{body}\n"
    )
    keys, plain = [key_of(origin)] if keys is None else keys, rootward.Zone.from_text(text)
    return rootward.sign_zone(plain, keys, now=now, validity=30 * DAY, **options) if keys else plain


def delegation(origin, *addresses, is_signed=True):
    glue = "".join(f"ns.{origin} {'AAAA' if ':' in address else 'A'} {address}\n" for address in addresses)
    return f"{origin} NS ns.{origin}\n{glue}{key_of(origin).ds() if is_signed else ''}\n"


class Internet:
    """The root, `test.`, and its children `signed.test.` and `plain.test.`. `tld` and `child` add records."""

    def __init__(self, tld="", child="", **denial):
        children = delegation("signed.test.", CHILD) + delegation("plain.test.", CHILD, is_signed=False)
        self.servers = {}
        self.serve(ROOT, zone(".", delegation("test.", TLD)))
        self.serve(TLD, zone("test.", children + tld, **denial))
        self.serve(CHILD, zone("signed.test.", HOSTS + child, **denial), zone("plain.test.", HOSTS + child, keys=()))
        self.now = NOW
        self.log = []
        """The address, name and type of each query."""
        self.hooks = []
        """Each is given the address and the response, which it changes in place, or raises OSError."""
        self.gate = None
        """An event that responses wait for."""

    def serve(self, address, *zones):
        self.servers[address] = rootward.Authority(zones)

    async def transport(self, query, address, port, *, tcp):
        question = dns.message.from_wire(query).question[0]
        self.log.append((address, str(question.name), question.rdtype.name))
        await (self.gate.wait() if self.gate else asyncio.sleep(0))
        if address not in self.servers:
            raise TimeoutError
        wire = self.servers[address].handle(query, tcp=tcp)
        if not self.hooks:
            return wire
        response = dns.message.from_wire(wire)
        for hook in self.hooks:
            hook(address, response)
        return response.to_wire(max_size=65535, want_shuffle=False)

    def resolver(self, **options):
        defaults = {"anchors": [key_of(".").ds()], "root_servers": [ROOT]}
        return rootward.Resolver(**defaults | options, transport=self.transport, clock=lambda: self.now)

    def asked_during(self, action):
        start = len(self.log)
        action()
        return self.log[start:]


def ask(resolver, name, rdtype="A", flags="RD", *, dnssec=True, tcp=False, ednsflags=0):
    query = dns.message.make_query(name, rdtype, use_edns=0, ednsflags=ednsflags, flags=dns.flags.from_text(flags))
    query.want_dnssec(dnssec)
    # In real time, a pause of this process would make a server look slow, and change whom the resolver asks.
    response = dns.message.from_wire(simulated_time.run(resolver.handle(query.to_wire(), tcp=tcp)))
    assert query.is_response(response)
    return response


def gist(response):
    """The code, AD if it is set, and the data of the answer without signatures."""
    data = [str(rdata) for rrset in response.answer if rrset.rdtype.name != "RRSIG" for rdata in rrset]
    return " ".join([dns.rcode.to_text(response.rcode()), *(["AD"] if response.flags & dns.flags.AD else []), *data])


def errors(response):
    return [(int(option.code), option.text) for option in response.extended_errors()]
