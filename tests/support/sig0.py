"""RFC 2931 §3.1 in a few lines of its own, with dnspython's algorithms, as a check on Rootward's."""

import base64
import functools

import dns.dnssecalgs
import dns.name
import dns.rdata

import rootward
from support.signing import NOW

_FIXED = b"\0\0\x18\0\xff\0\0\0\0"


@functools.cache
def host(name, algorithm="ED25519", number=0):
    return rootward.Key.generate(name, algorithm, role="host", bits=1024 if "RSA" in algorithm else None)


def key_data(key, flags=512, protocol=3):
    return f"{flags} {protocol} {key.algorithm} {base64.b64encode(key.dnskey.public_key).decode()}"


def split(wire):
    """The message before its SIG(0) was added, the RDATA without the signature, and the signature."""
    start = wire.rindex(_FIXED)
    rdata = wire[start + len(_FIXED) + 2 :]
    end = 18 + dns.name.from_wire(rdata, 18)[1]
    return wire[:10] + (int.from_bytes(wire[10:12]) - 1).to_bytes(2) + wire[12:start], rdata[:end], rdata[end:]


def check_stream(query, responses, key):
    """Raises unless the key signed each of the responses."""
    dnskey = dns.rdata.from_text("IN", "DNSKEY", key_data(key))
    public = dns.dnssecalgs.get_algorithm_cls_from_dnskey(dnskey).public_cls.from_dnskey(dnskey)
    for previous, response in zip([None, *responses], responses, strict=False):
        message, rdata, signature = split(response)
        public.verify(signature, rdata + query + message if previous is None else rdata + message + previous)


def by_hand(wire, key, *, start=NOW - 300, end=NOW + 300, signer=None, signed_as=None, tag=None):
    """A signed request. `signer` is how the name is written, which may be with a pointer, and `signed_as` how
    it is spelt in the signed data.
    """
    numbers = bytes([0, 0, key.algorithm, 0, 0, 0, 0, 0]) + (end % 2**32).to_bytes(4) + (start % 2**32).to_bytes(4)
    numbers += (key.tag if tag is None else tag).to_bytes(2)
    rdata = numbers + (signer or key.owner) + key.private_key().sign(numbers + (signed_as or key.owner) + wire)
    counted = wire[:10] + (int.from_bytes(wire[10:12]) + 1).to_bytes(2) + wire[12:]
    return counted + _FIXED + len(rdata).to_bytes(2) + rdata


def each_bit_flipped(wire):
    """All but those of the SIG(0)'s owner, class and TTL and its signer's letter case, which are not signed."""
    start = wire.rindex(_FIXED)
    rdata_at = start + len(_FIXED) + 2
    signer = range(rdata_at + 18, rdata_at + len(split(wire)[1]))
    for at in (at for at in range(len(wire)) if at not in (start, *range(start + 3, start + 9))):
        for bit in range(8):
            if at in signer and bit == 5 and wire[at : at + 1].isalpha():
                continue
            yield wire[:at] + bytes([wire[at] ^ 1 << bit]) + wire[at + 1 :]
