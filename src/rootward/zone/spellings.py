"""Words that Rootward reads, but that make BIND 9.18, Knot 3.2 or NSD 4.6 refuse the file.

Each rule is what the server was seen to do.
"""

import re
import string
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from rootward.wire import fields, old_forms, rare_fields, rdata, rtypes
from rootward.wire.layouts import KNOWN_TO_ALL, LAYOUTS, Layout

BIND, KNOT, NSD = "BIND", "Knot", "NSD"
ALL = (BIND, KNOT, NSD)

Servers = tuple[str, ...]
Rule = Callable[[str], Servers]
"""Gives the servers that do not read a word."""


class Unread(NamedTuple):
    word: str
    servers: Servers


def _reads(*, bind: str = ".*", knot: str = ".*", nsd: str = ".*") -> Rule:
    """From what each server reads."""
    patterns = [re.compile(pattern, re.ASCII) for pattern in (bind, knot, nsd)]

    @lru_cache(maxsize=256)
    def rule(word: str) -> Servers:
        return tuple(server for server, pattern in zip(ALL, patterns, strict=True) if not pattern.fullmatch(word))

    return rule


def _any(_: str) -> Servers:
    return ()


is_plain_name = re.compile(r"[\w*/.-]++|@|(?:[\w*/.-]|\\.)++", re.ASCII).fullmatch
_IN_PLAIN_NAMES = (string.ascii_letters + string.digits + "_*/.- \t\n").encode()


def has_only_plain_names(text: str) -> bool:
    """A quick proof for a whole block of a large zone, which spares a look at each owner. It may miss."""
    return text.isascii() and not text.encode().translate(None, _IN_PLAIN_NAMES)


def of_name(word: str) -> Servers:
    if is_plain_name(word):
        return ()
    return (KNOT, NSD) if word.startswith("@") else (KNOT,)


_of_target = lru_cache(maxsize=1024)(of_name)
"""Many records share their target."""


def _of_gateway(word: str) -> Servers:
    return () if ":" in word else of_name(word)


_SPARE_BITS = re.compile(r"[^AQgw=]==|.[^AEIMQUYcgkosw048=]=")
"""The end of Base64 whose last digit has bits set that belong to no byte."""


_has_spare_bits = lru_cache(maxsize=1024)(_SPARE_BITS.fullmatch)


def _of_base64(word: str) -> Servers:
    if _has_spare_bits(word[-3:]):
        return (BIND, NSD)
    return (KNOT,) if len(word) % 4 else ()


def _of_hex(word: str) -> Servers:
    return (KNOT,) if len(word) % 2 else ()


def _of_string(word: str) -> Servers:
    """Knot wants a space between `key=` and a quoted string."""
    return (KNOT,) if word[0] != '"' and '="' in word else ()


_KNOWN_TO_NSD = KNOWN_TO_ALL | rtypes.set_of("MD MF MB MG MR NULL WKS X25 ISDN NSAP SIG PX NXT OPT AVC DLV")


def _unaware_of(rtype: int) -> Servers:
    if rtype in KNOWN_TO_ALL:
        return ()
    if rtype in _KNOWN_TO_NSD:
        return (KNOT,)
    return ALL if rtype == rtypes.NXNAME else (KNOT, NSD)


@lru_cache(maxsize=256)
def _of_type(word: str) -> Servers:
    if word.isdigit():
        return (KNOT, NSD)
    rtype = rtypes.BY_MNEMONIC.get(word.upper())
    return () if rtype is None else _unaware_of(rtype)


@lru_cache(maxsize=256)
def _of_listed_type(word: str) -> Servers:
    return (NSD,) if word == "TYPE0" else _of_type(word)


_NUMBER = "[0-9]+"
_ALGORITHMS = (
    "[0-9]+|RSAMD5|DH|DSA|RSASHA(?:1|256|512)|ECDSAP256SHA256|ECDSAP384SHA384|ED25519|ED448|INDIRECT|PRIVATE(?:DNS|OID)"
)
_AS_IN_THE_RFCS = f"{_ALGORITHMS}|DSA-NSEC3-SHA1|RSASHA1-NSEC3-SHA1|ECC-GOST"
_ALGORITHM = _reads(
    bind=f"(?i){_ALGORITHMS}|NSEC3DSA|NSEC3RSASHA1|ECCGOST|ECDSA256|ECDSA384",
    knot=f"(?i){_AS_IN_THE_RFCS}",
    nsd=f"(?i){_AS_IN_THE_RFCS}|ECC",
)
_NAMED_IN_BIND = _reads(knot=_NUMBER, nsd=_NUMBER)
_BY_FIELD: dict[object, Rule] = {
    fields.NAME: of_name,
    fields.TYPE: _of_type,
    fields.ALGORITHM: _ALGORITHM,
    fields.DIGEST_TYPE: _reads(bind="(?i)[0-9]+|SHA-?(?:1|256|384)|GOST", knot=_NUMBER, nsd=_NUMBER),
    fields.HASH_ALGORITHM: _NAMED_IN_BIND,
    fields.TIME: _reads(knot="[0-9]{1,10}|(?:19[7-9].|2[01]..|22[01].|222[0-5])[0-9]{8}[0-5].", nsd="[0-9]{14}"),
    fields.BASE64: _of_base64,
    fields.OPTIONAL_BASE64: _of_base64,
    fields.HEX: _of_hex,
    fields.OPTIONAL_HEX: _of_hex,
    fields.STRINGS: _of_string,
    fields.BITMAP: _of_listed_type,
    old_forms.KEY_FLAGS: _NAMED_IN_BIND,
    old_forms.KEY_PROTOCOL: _NAMED_IN_BIND,
    rare_fields.CAA_TAG: _reads(nsd="[a-z0-9]{1,15}"),
    rare_fields.DOA_DATA: _of_base64,
    rare_fields.EUI48: _reads(knot="..(?:-..){5}"),
    rare_fields.EUI64: _reads(knot="..(?:-..){7}"),
    rare_fields.LOCATOR64: _reads(knot="....(?::....){3}"),
}

_KEY = "mandatory|alpn|no-default-alpn|port|ipv[46]hint|ech|key0|key[1-9][0-9]*"
_NO_SPARE_BITS = rf'(?!ech=.*(?:{_SPARE_BITS.pattern})"?\Z)'
_SERVICE_PARAMETER = _reads(
    bind=rf'{_NO_SPARE_BITS}(?!mandatory=(?!"?(?:(?:{_KEY}|dohpath),?)+"?\Z))(?:{_KEY}|dohpath)(?:=.*)?',
    knot=rf'(?!ech(?:="")?\Z|no-default-alpn=|mandatory=.*dohpath)(?:{_KEY})(?:=.+)?',
    nsd=rf"{_NO_SPARE_BITS}(?!key[0346]=.*\\)(?:{_KEY}|dohpath)(?:=.*)?",
)
_LOC_WORD = _reads(
    bind=r"[NSEW]|-?[0-9]*(?:\.[0-9]{0,3})?m?",
    knot=r"[NSEW]|-?[0-9]+(?:\.[0-9]{0,3})?m?",
    nsd=r"[NSEW]|-?[0-9]+(?:\.[0-9]{1,3})?m?",
)


class Rules(NamedTuple):
    """For the words of one type's data."""

    first: tuple[Rule, ...]
    rest: Rule = _any


def _rules_of(layout: Layout) -> Rules:
    return Rules(tuple(_BY_FIELD.get(field, _any) for field in layout.fields), _BY_FIELD.get(layout.tail, _any))


_DECLARED = {
    "URI": Rules((_any, _any), _reads(bind='".*')),
    "LOC": Rules((), _LOC_WORD),
    "SVCB HTTPS": Rules((_any, of_name), _SERVICE_PARAMETER),
    "CERT": Rules((_any, _any, _ALGORITHM), _of_base64),
    "IPSECKEY": Rules((_any, _any, _any, _of_gateway), _of_base64),
    "HIP": Rules((_any, _any, _of_base64)),
    "APL": Rules((), _reads(knot="!?[12]:.*", nsd="!?[12]:.*")),
    "WKS": Rules((_any, _any), _reads(nsd="[^A-Z]*")),
}
_RULES = {rtype: _rules_of(layout) for rtype, layout in LAYOUTS.items()} | {
    rtype: rules for mnemonics, rules in _DECLARED.items() for rtype in rtypes.set_of(mnemonics)
}

_LOC = rtypes.from_text("LOC")
_IPSECKEY = rtypes.from_text("IPSECKEY")
_LOC_ANGLE = r"[0-9]+(?: 0*[0-5]?[0-9](?: (?:0*[0-5]?[0-9])?(?:\.[0-9]*)?)?)? [NSEW]"
_LOC_IN_BIND = re.compile(rf"{_LOC_ANGLE} {_LOC_ANGLE}(?: -?[0-9]*(?:\.[0-9]{{0,2}})?m?)+")
_FEWEST_WORDS: dict[int, tuple[int, Servers]] = {
    rtypes.KEY: (4, (KNOT, NSD)),
    rtypes.from_text("SSHFP"): (3, (KNOT, NSD)),
    rtypes.from_text("AMTRELAY"): (4, ALL),
}
_MOST_WORDS_IN_NSD = dict.fromkeys(rtypes.set_of("APL SVCB HTTPS"), 64)


def of_last_word(rtype: int) -> Rule | None:
    """For a type that has a layout."""
    rules = _RULES[rtype]
    rule = rules.rest if LAYOUTS[rtype].tail else rules.first[-1]
    if rule is of_name:
        return _of_target
    return None if rule is _any else rule


@lru_cache(maxsize=256)
def in_head(*words: str) -> tuple[Unread, ...]:
    """`words` are a record's TTL, class and type."""
    classes = [word for word in words if word.upper() == "IN" or word.upper().startswith("CLASS")]
    found = [Unread(word, ALL) for word in classes[1:]]
    found += [Unread(word, (KNOT,)) for word in classes if word.upper() != "IN"]
    if servers := _of_type(words[-1]):
        found.append(Unread(words[-1], servers))
    return tuple(found)


def in_fields(rtype: int, words: Sequence[str]) -> list[Unread]:
    """The words may be only the first of the record's data."""
    first, rest = _RULES.get(rtype) or Rules(())
    unread = []
    for rule, word in zip(first, words, strict=False):
        if rule is not _any and (servers := rule(word)):
            unread.append(Unread(word, servers))
    tail = words[len(first) :]
    if any(map(rest, tail)):
        unread += [Unread(word, servers) for word in tail if (servers := rest(word))]
    return unread


def in_data(rtype: int, words: Sequence[str]) -> list[Unread]:
    if rdata.is_generic(rtype, words):
        return [Unread(word, servers) for word in words[2:] if (servers := _of_hex(word))]
    unread = in_fields(rtype, words)
    if rtype not in KNOWN_TO_ALL:
        unread.insert(0, Unread(rtypes.to_text(rtype), _unaware_of(rtype)))
    if rtype in _WITH_RULES_OF_FORM:
        unread += _in_form(rtype, words)
    elif rtype == rtypes.TXT and words[0] == rdata.GENERIC:
        unread.append(Unread(words[0], (KNOT,) if words[1:] else (KNOT, NSD)))
    return unread


_WITH_RULES_OF_FORM = frozenset({_LOC, _IPSECKEY, *_FEWEST_WORDS, *_MOST_WORDS_IN_NSD})


def _in_form(rtype: int, words: Sequence[str]) -> Iterator[Unread]:
    """What no single word shows."""
    fewest, servers = _FEWEST_WORDS.get(rtype, (0, ()))
    if len(words) < fewest:
        yield Unread(" ".join(words), servers)
    if len(words) > _MOST_WORDS_IN_NSD.get(rtype, len(words)):
        yield Unread(words[_MOST_WORDS_IN_NSD[rtype]], (NSD,))
    if rtype == _LOC and not _LOC_IN_BIND.fullmatch(" ".join(words)):
        yield Unread(" ".join(words), (BIND,))
    if rtype == _IPSECKEY and words[2] == "0" and words[4:]:
        yield Unread(words[4], (KNOT,))


_DATE = _reads(bind="[0-9]{14}", knot="", nsd="")


def in_directive(words: Sequence[str]) -> Iterator[Unread]:
    name, *arguments = words
    if name.upper() == "$GENERATE":
        yield Unread(name, (KNOT, NSD))
    elif name.upper() == "$DATE":
        yield Unread(name, _DATE(" ".join(arguments)) or (BIND,))
    elif name.upper() == "$ORIGIN" and not arguments[0].endswith("."):
        yield Unread(arguments[0], (KNOT,) if arguments[0] == "@" else (KNOT, NSD))
