"""Ed25519 keys that follow from a zone's name, so that a seed always gives the same tree."""

import base64
import functools
import hashlib
import tempfile
from pathlib import Path

import dns.dnssec
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

import rootward

_KEY_SIGNING_FLAGS = 257


@functools.cache
def private_key(origin, generation=0):
    return Ed25519PrivateKey.from_private_bytes(hashlib.sha256(f"{origin} {generation}".encode()).digest())


@functools.cache
def dnskey(origin, generation=0):
    return dns.dnssec.make_dnskey(private_key(origin, generation).public_key(), "ED25519", _KEY_SIGNING_FLAGS)


def ds_data(origin):
    return dns.dnssec.make_ds(origin, dnskey(origin), "SHA256").to_text()


def anchor():
    return f". IN DS {ds_data('.')}"


@functools.cache
def signing_key(origin, generation=0):
    secret = base64.b64encode(private_key(origin, generation).private_bytes_raw()).decode()
    public = dnskey(origin, generation)
    with tempfile.TemporaryDirectory() as directory:
        stem = f"{directory}/K{origin}+015+{dns.dnssec.key_id(public):05}"
        Path(f"{stem}.key").write_text(f"{origin} IN DNSKEY {public}\n")
        Path(f"{stem}.private").write_text(f"Private-key-format: v1.3\nAlgorithm: 15\nPrivateKey: {secret}\n")
        return rootward.Key.from_file(f"{stem}.key")
