"""Convert trust anchors in IANA's XML, BIND's configuration or Unbound's state file into zone file records."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from rootward.keys import ds
from rootward.wire import fields, names, rdata, rtypes, times
from rootward.wire.records import DNSSEC_PROTOCOL, Dnskey, Ds
from rootward.zone.decoding import without_bind_comments

_BLOCK = re.compile(r"\b(trust-anchors|managed-keys|trusted-keys)\s*\{([^{}]*)\}")
_HAS_BLOCK = re.compile(r"^[^;\n]*\b(trust-anchors|managed-keys|trusted-keys)\s*\{", re.MULTILINE)
_ENTRY = re.compile(r'"?([^\s"]+)"?\s+(?:(initial|static)-(key|ds)\s+)?(\d+\s+\d+\s+\d+)\s+"([^"]*)"')
_UNBOUND_STATE = re.compile(r";;\s*state=([0-9]{1,3})")
_UNBOUND_ANCHOR_STATES = (2, 3)
"""Valid and Missing. The others are Start, AddPend, Revoked and Removed."""
_UNBOUND_REVOKED = 4


class Line(NamedTuple):
    """A trust anchor as a line of a zone file, with what its source says about it."""

    record: str
    is_static: bool = False
    """Whether RFC 5011 must not update the anchor."""
    is_revoked: bool = False


def convert(text: str, now: int) -> list[Line] | None:
    """The trust anchors in a text, or None if the text has none of the three formats. Raises ValueError."""
    if text.lstrip().startswith("<"):
        return list(_from_xml(text.lstrip(), now))
    if _UNBOUND_STATE.search(text):
        return list(_from_unbound(text))
    if _HAS_BLOCK.search(text):
        return list(_from_bind(text))
    return None


def _from_unbound(text: str) -> Iterator[Line]:
    """Read an auto-trust-anchor-file. It has a key on each line, with its state (RFC 5011 §4.2) in a comment."""
    for line in text.splitlines():
        state = _UNBOUND_STATE.search(line)
        if state is None or int(state[1]) in _UNBOUND_ANCHOR_STATES:
            yield Line(line)
        elif int(state[1]) == _UNBOUND_REVOKED:
            yield Line(line, is_revoked=True)


def _from_bind(text: str) -> Iterator[Line]:
    """Read the trust-anchors, managed-keys and trusted-keys blocks of a named.conf."""
    text = without_bind_comments(text)
    if text.endswith("/*"):
        raise ValueError("a comment that starts with /* is not closed")
    if unclosed := _HAS_BLOCK.search(_BLOCK.sub("", text).replace(";", " ")):
        raise ValueError(f"a {unclosed[1]} block is not closed")
    for block, entries in _BLOCK.findall(text):
        for entry in filter(None, map(str.strip, entries.split(";"))):
            match = _ENTRY.fullmatch(entry)
            if not match:
                excerpt = " ".join(entry.split())[:60]
                raise ValueError(f'"{excerpt}" is not NAME KIND NUMBER NUMBER NUMBER "DATA"')
            name, mode, kind, numbers, data = match.groups()
            rtype = "DS" if kind == "ds" else "DNSKEY"
            words = [name, rtype, *numbers.split(), *data.split()]
            yield Line(" ".join(words), is_static=mode == "static" or block == "trusted-keys")


def _from_xml(text: str, now: int) -> Iterator[Line]:
    """Read the entries of IANA's root-anchors.xml that are valid now (RFC 9718 §2.2)."""
    from xml.etree import ElementTree

    if "<!DOCTYPE" in text:
        raise ValueError("it has a DOCTYPE, as a web page has and IANA's file has not")
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise ValueError(f"its XML is broken ({error})") from None
    for element in root.findall("KeyDigest"):
        valid_from = times.parse_moment(element.get("validFrom", ""))
        valid_until = element.get("validUntil")
        if now < valid_from or (valid_until and times.parse_moment(valid_until) < now):
            continue
        zone = names.from_text(root.findtext("Zone", "").strip() or "..")  # ".." is no name, so a missing zone fails.
        words = ["".join(element.findtext(tag, "?").split()) for tag in ("KeyTag", "Algorithm", "DigestType", "Digest")]
        record = Ds.from_wire(rdata.from_words(rtypes.DS, words, None))
        public_key = element.findtext("PublicKey")
        if public_key and record.digest_type in ds.DIGESTS:
            flags = fields.number(element.findtext("Flags", "").strip(), 0xFFFF)
            key = Dnskey(flags, DNSSEC_PROTOCOL, record.algorithm, fields.from_base64("".join(public_key.split())))
            if ds.make_ds(zone, key, record.digest_type) != record:  # RFC 9718 §4.1.2: the two must agree.
                continue
        yield Line(f"{names.to_text(zone)} DS {' '.join(words)}")
