"""Find the words that Rootward reads, but that make BIND 9.18, Knot 3.2 or NSD 4.6 refuse the file.

Each rule is what the server was seen to do. A function named `of_...` gives the servers that refuse one word, and a
function named `in_...` gives the refused words in a part of an entry.
"""

import re
import string
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from rootward.wire import fields, old_forms, rare_fields, rdata, rtypes
from rootward.wire.layouts import KNOWN_TO_ALL, LAYOUTS, Layout

BIND = "BIND"
KNOT = "Knot"
NSD = "NSD"
ALL = (BIND, KNOT, NSD)

Servers = tuple[str, ...]
Rule = Callable[[str], Servers]
"""Gives the servers that do not read a word."""


class RefusedWord(NamedTuple):
    """A word, and the servers that do not read it."""

    word: str
    servers: Servers


def _rule_from_patterns(*, bind: str = ".*", knot: str = ".*", nsd: str = ".*") -> Rule:
    """Make a rule from a pattern for each server, which matches the words that the server reads."""
    patterns = [re.compile(pattern, re.ASCII) for pattern in (bind, knot, nsd)]

    @lru_cache(maxsize=256)
    def rule(word: str) -> Servers:
        return tuple(server for server, pattern in zip(ALL, patterns, strict=True) if not pattern.fullmatch(word))

    return rule


def _read_by_all(_: str) -> Servers:
    return ()


is_plain_name = re.compile(r"[\w*/.-]++|@|(?:[\w*/.-]|\\.)++", re.ASCII).fullmatch
_IN_PLAIN_NAMES = (string.ascii_letters + string.digits + "_*/.- \t\n").encode()


def has_only_plain_names(text: str) -> bool:
    """Whether a whole block surely has only plain names, which spares a look at each owner. False proves nothing."""
    return text.isascii() and not text.encode().translate(None, _IN_PLAIN_NAMES)


def of_name(word: str) -> Servers:
    if is_plain_name(word):
        return ()
    if word.startswith("@"):
        return (KNOT, NSD)
    return (KNOT,)


_of_target = lru_cache(maxsize=1024)(of_name)
"""`of_name` with a cache, since many records share their target."""


def _of_gateway(word: str) -> Servers:
    is_ipv6_address = ":" in word
    if is_ipv6_address:
        return ()
    return of_name(word)


_SPARE_BITS = re.compile(r"[^AQgw=]==|.[^AEIMQUYcgkosw048=]=")
"""The end of Base64 whose last digit has bits set that belong to no byte."""


_has_spare_bits = lru_cache(maxsize=1024)(_SPARE_BITS.fullmatch)


def _of_base64(word: str) -> Servers:
    if _has_spare_bits(word[-3:]):
        return (BIND, NSD)
    if len(word) % 4:  # Knot takes white space only between whole groups.
        return (KNOT,)
    return ()


def _of_hex(word: str) -> Servers:
    if len(word) % 2:  # Knot takes white space only between whole bytes.
        return (KNOT,)
    return ()


def _of_string(word: str) -> Servers:
    """Knot wants a space between `key=` and a quoted string."""
    if word[0] != '"' and '="' in word:
        return (KNOT,)
    return ()


_KNOWN_TO_NSD = KNOWN_TO_ALL | rtypes.set_of("MD MF MB MG MR NULL WKS X25 ISDN NSAP SIG PX NXT OPT AVC DLV")


def _unaware_of(rtype: int) -> Servers:
    """The servers that do not know a type's mnemonic."""
    if rtype in KNOWN_TO_ALL:
        return ()
    if rtype in _KNOWN_TO_NSD:
        return (KNOT,)
    if rtype == rtypes.NXNAME:
        return ALL
    return (KNOT, NSD)


@lru_cache(maxsize=256)
def _of_type(word: str) -> Servers:
    if word.isdigit():
        return (KNOT, NSD)
    rtype = rtypes.BY_MNEMONIC.get(word.upper())
    if rtype is None:  # TYPEnnn, which all three read.
        return ()
    return _unaware_of(rtype)


@lru_cache(maxsize=256)
def _of_listed_type(word: str) -> Servers:
    """The servers that refuse a word of a type bitmap."""
    if word == "TYPE0":
        return (NSD,)
    return _of_type(word)


_NUMBER = "[0-9]+"
_ALGORITHMS = (
    "[0-9]+|RSAMD5|DH|DSA|RSASHA(?:1|256|512)|ECDSAP256SHA256|ECDSAP384SHA384|ED25519|ED448|INDIRECT|PRIVATE(?:DNS|OID)"
)
_AS_IN_THE_RFCS = f"{_ALGORITHMS}|DSA-NSEC3-SHA1|RSASHA1-NSEC3-SHA1|ECC-GOST"
_ALGORITHM = _rule_from_patterns(
    bind=f"(?i){_ALGORITHMS}|NSEC3DSA|NSEC3RSASHA1|ECCGOST|ECDSA256|ECDSA384",
    knot=f"(?i){_AS_IN_THE_RFCS}",
    nsd=f"(?i){_AS_IN_THE_RFCS}|ECC",
)
_NAMED_IN_BIND = _rule_from_patterns(knot=_NUMBER, nsd=_NUMBER)
_BY_FIELD: dict[object, Rule] = {
    fields.NAME: of_name,
    fields.TYPE: _of_type,
    fields.ALGORITHM: _ALGORITHM,
    fields.DIGEST_TYPE: _rule_from_patterns(bind="(?i)[0-9]+|SHA-?(?:1|256|384)|GOST", knot=_NUMBER, nsd=_NUMBER),
    fields.HASH_ALGORITHM: _NAMED_IN_BIND,
    fields.TIME: _rule_from_patterns(
        knot="[0-9]{1,10}|(?:19[7-9].|2[01]..|22[01].|222[0-5])[0-9]{8}[0-5].", nsd="[0-9]{14}"
    ),
    fields.BASE64: _of_base64,
    fields.OPTIONAL_BASE64: _of_base64,
    fields.HEX: _of_hex,
    fields.OPTIONAL_HEX: _of_hex,
    fields.STRINGS: _of_string,
    fields.BITMAP: _of_listed_type,
    old_forms.KEY_FLAGS: _NAMED_IN_BIND,
    old_forms.KEY_PROTOCOL: _NAMED_IN_BIND,
    rare_fields.CAA_TAG: _rule_from_patterns(nsd="[a-z0-9]{1,15}"),
    rare_fields.DOA_DATA: _of_base64,
    rare_fields.EUI48: _rule_from_patterns(knot="..(?:-..){5}"),
    rare_fields.EUI64: _rule_from_patterns(knot="..(?:-..){7}"),
    rare_fields.LOCATOR64: _rule_from_patterns(knot="....(?::....){3}"),
}

_KEY = "mandatory|alpn|no-default-alpn|port|ipv[46]hint|ech|key0|key[1-9][0-9]*"
_NO_SPARE_BITS = rf'(?!ech=.*(?:{_SPARE_BITS.pattern})"?\Z)'
_SERVICE_PARAMETER = _rule_from_patterns(
    bind=rf'{_NO_SPARE_BITS}(?!mandatory=(?!"?(?:(?:{_KEY}|dohpath),?)+"?\Z))(?:{_KEY}|dohpath)(?:=.*)?',
    knot=rf'(?!ech(?:="")?\Z|no-default-alpn=|mandatory=.*dohpath)(?:{_KEY})(?:=.+)?',
    nsd=rf"{_NO_SPARE_BITS}(?!key[0346]=.*\\)(?:{_KEY}|dohpath)(?:=.*)?",
)
_LOC_WORD = _rule_from_patterns(
    bind=r"[NSEW]|-?[0-9]*(?:\.[0-9]{0,3})?m?",
    knot=r"[NSEW]|-?[0-9]+(?:\.[0-9]{0,3})?m?",
    nsd=r"[NSEW]|-?[0-9]+(?:\.[0-9]{1,3})?m?",
)


class Rules(NamedTuple):
    """The rules for one type's data: a rule for each of the first words, and one for all the rest."""

    first: tuple[Rule, ...]
    rest: Rule = _read_by_all


def _rules_of(layout: Layout) -> Rules:
    first = tuple(_BY_FIELD.get(field, _read_by_all) for field in layout.fields)
    return Rules(first, _BY_FIELD.get(layout.tail, _read_by_all))


_RULES_OF_GRAMMARS = {
    "URI": Rules((_read_by_all, _read_by_all), _rule_from_patterns(bind='".*')),
    "LOC": Rules((), _LOC_WORD),
    "SVCB HTTPS": Rules((_read_by_all, of_name), _SERVICE_PARAMETER),
    "CERT": Rules((_read_by_all, _read_by_all, _ALGORITHM), _of_base64),
    "IPSECKEY": Rules((_read_by_all, _read_by_all, _read_by_all, _of_gateway), _of_base64),
    "HIP": Rules((_read_by_all, _read_by_all, _of_base64)),
    "APL": Rules((), _rule_from_patterns(knot="!?[12]:.*", nsd="!?[12]:.*")),
    "WKS": Rules((_read_by_all, _read_by_all), _rule_from_patterns(nsd="[^A-Z]*")),
}
_RULES = {rtype: _rules_of(layout) for rtype, layout in LAYOUTS.items()}
_RULES |= {rtype: rules for mnemonics, rules in _RULES_OF_GRAMMARS.items() for rtype in rtypes.set_of(mnemonics)}


class _WordChecks(NamedTuple):
    """A type's `Rules` without those that refuse nothing, which most are. This spares a call for each such word."""

    by_index: tuple[tuple[int, Rule], ...] = ()
    rest_start: int = 0
    rest: Rule | None = None


def _checks_of(rules: Rules) -> _WordChecks:
    by_index = tuple((index, rule) for index, rule in enumerate(rules.first) if rule is not _read_by_all)
    if rules.rest is _read_by_all:
        return _WordChecks(by_index)
    return _WordChecks(by_index, len(rules.first), rules.rest)


_CHECKS = {rtype: _checks_of(rules) for rtype, rules in _RULES.items()}
_NO_CHECKS = _WordChecks()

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
_TYPES_WITH_RECORD_RULES = frozenset({_LOC, _IPSECKEY, *_FEWEST_WORDS, *_MOST_WORDS_IN_NSD})


def of_last_word(rtype: int) -> Rule | None:
    """The rule for the last word of a type that has a layout. None if every server reads any word there."""
    rules = _RULES[rtype]
    rule = rules.rest if LAYOUTS[rtype].tail else rules.first[-1]
    if rule is of_name:
        return _of_target
    if rule is _read_by_all:
        return None
    return rule


@lru_cache(maxsize=256)
def in_head(*words: str) -> tuple[RefusedWord, ...]:
    """The refused words among a record's TTL, class and type."""
    classes = [word for word in words if word.upper() == "IN" or word.upper().startswith("CLASS")]
    refused = [RefusedWord(word, ALL) for word in classes[1:]]
    refused += [RefusedWord(word, (KNOT,)) for word in classes if word.upper() != "IN"]
    if servers := _of_type(words[-1]):
        refused.append(RefusedWord(words[-1], servers))
    return tuple(refused)


def in_fields(rtype: int, words: Sequence[str]) -> list[RefusedWord]:
    """The words of a record's data that are refused by themselves. `words` may be only the start of the data."""
    by_index, rest_start, rest_rule = _CHECKS.get(rtype, _NO_CHECKS)
    refused = []
    for index, rule in by_index:
        if index >= len(words):
            break
        if servers := rule(words[index]):
            refused.append(RefusedWord(words[index], servers))
    if rest_rule:
        for word in words[rest_start:]:
            if servers := rest_rule(word):
                refused.append(RefusedWord(word, servers))
    return refused


def in_data(rtype: int, words: Sequence[str]) -> list[RefusedWord]:
    """The refused words of a record's data, and its type if a server does not know that."""
    if rdata.GENERIC in words and rdata.is_generic(rtype, words):  # The first test spares a call for most records.
        return [RefusedWord(word, servers) for word in words[2:] if (servers := _of_hex(word))]
    refused = in_fields(rtype, words)
    if rtype not in KNOWN_TO_ALL:
        refused.insert(0, RefusedWord(rtypes.to_text(rtype), _unaware_of(rtype)))
    if rtype in _TYPES_WITH_RECORD_RULES:
        refused += _in_whole_record(rtype, words)
    elif rtype == rtypes.TXT and words[0] == rdata.GENERIC:
        servers = (KNOT,) if words[1:] else (KNOT, NSD)
        refused.append(RefusedWord(words[0], servers))
    return refused


def _in_whole_record(rtype: int, words: Sequence[str]) -> Iterator[RefusedWord]:
    """The refusals that no single word shows, such as those for too few words or too many."""
    fewest, servers = _FEWEST_WORDS.get(rtype, (0, ()))
    if len(words) < fewest:
        yield RefusedWord(" ".join(words), servers)
    if len(words) > _MOST_WORDS_IN_NSD.get(rtype, len(words)):
        yield RefusedWord(words[_MOST_WORDS_IN_NSD[rtype]], (NSD,))
    if rtype == _LOC and not _LOC_IN_BIND.fullmatch(" ".join(words)):
        yield RefusedWord(" ".join(words), (BIND,))
    if rtype == _IPSECKEY and words[2] == "0" and words[4:]:
        yield RefusedWord(words[4], (KNOT,))


_DATE = _rule_from_patterns(bind="[0-9]{14}", knot="", nsd="")


def in_directive(words: Sequence[str]) -> Iterator[RefusedWord]:
    name, *arguments = words
    if name.upper() == "$GENERATE":
        yield RefusedWord(name, (KNOT, NSD))
    elif name.upper() == "$DATE":
        yield RefusedWord(name, _DATE(" ".join(arguments)) or (BIND,))
    elif name.upper() == "$ORIGIN" and not arguments[0].endswith("."):
        servers = (KNOT,) if arguments[0] == "@" else (KNOT, NSD)
        yield RefusedWord(arguments[0], servers)
