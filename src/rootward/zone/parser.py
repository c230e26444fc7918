"""Read the entries of one block of a master file: directives and records (RFC 1035 §5.1, RFC 2308 §4)."""

import re
from collections.abc import Callable
from functools import lru_cache

from msgspec import Struct, structs

from rootward import limits
from rootward.findings import content, secrecy
from rootward.findings import files as faults
from rootward.findings.model import Finding, FindingLog, Place
from rootward.wire import names, rdata, rtypes, times
from rootward.wire.errors import TextError, is_not
from rootward.wire.layouts import KNOWN_TO_ALL
from rootward.wire.old_forms import complete_sig
from rootward.wire.records import Soa
from rootward.wire.rrset import subject
from rootward.zone import generate, respell, spellings
from rootward.zone.builder import Builder, RRsetTooLarge, Tables
from rootward.zone.decoding import Block
from rootward.zone.entry_warnings import EntryWarnings
from rootward.zone.lexer import EntryTooLong, Lexer, words_inside
from rootward.zone.screening import RECORDS

_DATA_TYPES = {word: rtype for word, rtype in rtypes.BY_MNEMONIC.items() if rtypes.is_data(rtype)}
_OTHER_CLASS = re.compile(r"CH|CHAOS|HS|HESIOD|CS|NONE|CLASS[0-9]+")
_CLASS_IN = re.compile("IN|CLASS0*1")
_AGE = re.compile(r"\[AG(?:E|ING):[0-9]+\]", re.IGNORECASE)
"""The time stamp that Windows gives a record which a dynamic update made."""
_ASSUMED_TTL = 3600
_MOST_RESPELLINGS = 4
_PROMPT = re.compile(r"\$ (?:k?dig|drill)")
_OLD_TYPES = frozenset({rtypes.SIG, rtypes.NXT})
_LONGEST_STEM = 13
_NEVER_LAST = frozenset({"\\#", "NSEC", "RRSIG"})
"""A record that ends so has no stem worth remembering."""
_DRAFTS_HELD = 20_000
_DIG_TSIG = ["ANY", "TSIG"]
"""The class and type of the lines that `dig` prints among the records of a signed transfer."""


class Context(Struct):
    """What an entry inherits from those before it."""

    origin: bytes | None
    default_ttl: int | None = None
    last_ttl: int | None = None
    owner: bytes | None = None
    is_zone: bool = True
    """Loose records, such as keys and trust anchors, must be faultless."""
    names_old_types: bool = False
    """Whether a SIG or an NXT was given by its name."""


class Parsed(Struct):
    tables: Tables
    findings: tuple[Finding, ...]
    context: Context
    """As the block leaves it. The owner and the last TTL are None unless the block set them."""
    inherited: bool
    """Whether it used the owner or the last TTL that it was given."""
    soa_owners: list[bytes]
    unfinished: Block | None
    is_fatal: bool
    not_portable: dict[str, Finding]
    """By server."""


class StopReading(Exception):
    """A limit was passed, and has been reported."""


Include = Callable[[str, Context, Place], None]


class BlockParser:
    def __init__(self, file: str, block: Block, context: Context, include: Include | None = None) -> None:
        self._file, self._block, self._include = file, block, include
        self._context = structs.replace(context, owner=None, last_ttl=None)
        self._given = context
        self._inherited = False
        self._log = FindingLog()
        self._errors = 0
        self._builder, self._tables = Builder(self._log), Tables()
        self._lexer = Lexer(block, self._report, is_zone=context.is_zone)
        self._warnings = EntryWarnings(self._log, self._place)
        self._has_plain_names = spellings.has_only_plain_names(block.text)
        self._soa_owners: list[bytes] = []
        self._owner_text = ""
        self._index = 0

    def parse(self) -> Parsed:
        is_fatal = True
        try:
            self._read_entries()
            self._tables.absorb(self._builder.take(), self._log)
            is_fatal = False
        except EntryTooLong as error:
            self._index = error.index
            self._log.add(self._past("this entry", limits.ENTRY_SIZE, "look for an unclosed parenthesis."))
        except RRsetTooLarge as error:
            self._log.add(error.finding)
        except StopReading:
            pass
        context, start = self._context, self._lexer.unfinished
        rest = (
            None
            if start is None
            else Block("\n".join(self._lexer.lines[start:]), self._block.first_line + start, False)
        )
        findings = secrecy.without_secret_lines(self._log.folded(), self._block.text, RECORDS)
        not_portable = {
            server: secrecy.without_secret_lines([finding], self._block.text, RECORDS)[0]
            for server, finding in self._warnings.not_portable.items()
        }
        return Parsed(self._tables, findings, context, self._inherited, self._soa_owners, rest, is_fatal, not_portable)

    def _read_entries(self) -> None:
        remarks = self._lexer.remarks
        for index, has_owner, words in self._lexer:
            self._index = index
            try:
                if words[0][0] == "$":
                    self._directive(words)
                else:
                    self._record(words, has_owner)
            except TextError as error:
                if not _is_from_dig(words) and not self._read_respelt(words, has_owner, error, _MOST_RESPELLINGS):
                    self._report(self._index, error)
            if remarks:
                self._warnings.of_remarks(remarks)

    def _read_respelt(self, words: list[str], has_owner: bool, error: TextError, tries: int) -> bool:
        """Whether the entry could be read in the way that one of the servers reads it."""
        if not tries or not self._context.is_zone:
            return False
        for other in respell.alternatives(words, has_owner, error):
            try:
                if words[0][0] == "$":
                    self._directive(other.words)
                else:
                    self._record(other.words, has_owner)
            except TextError as next_error:
                if not self._read_respelt(other.words, has_owner, next_error, tries - 1):
                    continue
            finding = faults.UNUSUAL_SPELLING(word=other.culprit[:60], reading=other.reading[:60], fix=other.fix[:260])
            self._log.add(finding.at(self._place(other.culprit)))
            return True
        return False

    def _record(self, words: list[str], has_owner: bool) -> None:
        context = self._context
        if has_owner and words[0] != self._owner_text:
            self._owner_text, context.owner = "", names.ROOT  # If it is faulty, its other records still get read.
            context.owner, self._owner_text = names.from_text(words[0], context.origin), words[0]
            if not (self._has_plain_names or spellings.is_plain_name(words[0])):
                self._warnings.of_owner(words[0], context.origin, context.owner)
        is_short = len(words) <= _LONGEST_STEM and words[-1] not in _NEVER_LAST
        stem = _read_stem(context.origin, *words[has_owner:-1]) if is_short else None
        if stem and context.owner:
            ttl, rtype, data, parse_last, unread_last = stem
            if ttl is not None:
                context.last_ttl = ttl
            is_usual = unread_last is None or not unread_last(words[-1])
            if is_usual and (ttl is not None or (ttl := context.default_ttl) is not None):
                self._builder.add(context.owner, rtype, ttl, data + parse_last(words[-1], context.origin))
                return
        self._whole_record(words, has_owner)

    def _whole_record(self, words: list[str], has_owner: bool) -> None:
        """Without the help of a stem."""
        context = self._context
        ttl, rtype, start = _read_head(words, int(has_owner))
        if rtype == rtypes.SOA and has_owner:
            self._fix_soa_owner(words[0])
        owner = context.owner or self._inherit_owner()
        if not rtypes.is_data(rtype):
            self._leave_out(owner, rtype, words[start - 1], words[start:])
            return
        if rtype in _OLD_TYPES and words[start - 1].isalpha():
            context.names_old_types = True
        data_words = words[start:]
        if rtype == rtypes.SIG:
            given = context.default_ttl if ttl is None else ttl
            data_words = complete_sig(data_words, owner, self._implied_ttl(rtype, b"") if given is None else given)
        data = rdata.from_zone_file(rtype, data_words, context.origin)
        if rdata.needs_check(rtype, data_words):
            self._check_data(owner, rtype, data)
        if ttl is not None:
            context.last_ttl = ttl
        elif (ttl := context.default_ttl) is None:
            ttl = self._implied_ttl(rtype, data)
        if rtype in _OLD_TYPES:
            self._warnings.of_old_record(words[start - 1], words[start:], is_abridged=data_words != words[start:])
        else:
            self._warnings.of_record(owner, rtype, words[has_owner:start], data_words, data)
        if not self._lexer.is_plain:
            self._warnings.of_unicode_names(data_words, context.origin, data)
        if rtype == rtypes.SOA:
            self._soa_owners.append(owner)
        self._builder.add(owner, rtype, ttl, data)

    def _leave_out(self, owner: bytes, rtype: int, word: str, data_words: list[str]) -> None:
        """Knot and NSD load a meta type in the generic form, but a query for it means something else."""
        if not (self._context.is_zone and rdata.is_generic(rtype, data_words)):
            raise TextError(f"{word} exists only in messages, and cannot stand in a zone", word, "remove the record.")
        self._log.add(faults.META_TYPE(*subject(owner, rtype)).at(self._place(word)))

    def _check_data(self, owner: bytes, rtype: int, data: bytes) -> None:
        """Knot and NSD load most malformed data, so a zone keeps it."""
        try:
            rdata.check(rtype, data)
        except TextError as error:
            if not self._context.is_zone:
                raise
            self._log.add(content.malformed_data(*subject(owner, rtype), error).at(self._place()))

    def _fix_soa_owner(self, text: str) -> None:
        """Some hosting providers export the apex without its final dot."""
        origin = self._context.origin
        if origin and text != "@" and not text.endswith(".") and origin != names.ROOT:
            owner = names.from_text(text)
            if owner.lower() == origin.lower():
                self._context.owner, self._owner_text = owner, ""
                self._log.add(faults.SOA_OWNER_DOT(names.to_text(owner), "SOA").at(self._place(text)))

    def _inherit_owner(self) -> bytes:
        self._inherited = True
        if self._given.owner is None:
            raise TextError("this record has no owner", fix="start the line with a name, or with @ for the apex.")
        return self._given.owner

    def _implied_ttl(self, rtype: int, data: bytes) -> int:
        """Without $TTL: the last one stated (RFC 1035 §5.1), or else the SOA's minimum, as in BIND."""
        if self._context.last_ttl is not None:
            return self._context.last_ttl
        self._inherited = True
        if self._given.last_ttl is not None:
            return self._given.last_ttl
        if rtype != rtypes.SOA:
            self._log.add(faults.TTL_ASSUMED(ttl=_ASSUMED_TTL).at(self._place()))
            self._context.last_ttl = _ASSUMED_TTL
            return _ASSUMED_TTL
        self._context.default_ttl = min(Soa.from_wire(data).minimum, times.MAX_TTL)
        return self._context.default_ttl

    def _directive(self, words: list[str]) -> None:
        context, name, arguments = self._context, words[0].upper(), words[1:]
        self._owner_text = ""
        if name == "$ORIGIN" and len(arguments) == 1:
            origin = origin_from_text(arguments[0], context.origin)
            self._warnings.of_unicode_names(arguments, context.origin or names.ROOT, origin)
            context.origin = origin
        elif name == "$TTL" and len(arguments) == 1:
            context.default_ttl = _ttl_from_text(arguments[0])
        elif name == "$INCLUDE" and len(arguments) in (1, 2):
            self._include_file(*arguments)
        elif name == "$GENERATE" and len(arguments) > 3:
            self._generate(arguments[0], arguments[1:])
        elif name != "$DATE":
            forms = "$ORIGIN NAME, $TTL TIME, $INCLUDE FILE [ORIGIN] or $GENERATE RANGE OWNER TYPE DATA"
            raise TextError("this directive is unknown, or has the wrong arguments", words[0], f"write {forms}.")
        self._warnings.of_words(spellings.in_directive(words))

    def _include_file(self, path: str, origin: str | None = None) -> None:
        if self._include is None:
            raise TextError("$INCLUDE is allowed only in a zone file", "$INCLUDE", "put the records here instead.")
        context = self._context
        inner = Context(
            origin_from_text(origin, context.origin) if origin else context.origin,
            context.default_ttl,
            self._given.last_ttl if context.last_ttl is None else context.last_ttl,
            context.owner or self._given.owner,
        )
        self._include(path.strip('"'), inner, self._place(path))
        context.default_ttl, context.last_ttl = inner.default_ttl, inner.last_ttl

    def _generate(self, span: str, words: list[str]) -> None:
        values = generate.parse_range(span)
        if len(values) > limits.GENERATE_RECORDS.value:
            self._stop(self._past(f"a range of {len(values):,}", limits.GENERATE_RECORDS, "use a shorter range."))
        _, _, start = _read_head(words, 1)
        if len(words) == start + 1 and words[start][0] == '"':
            words = words[:start] + words_inside(words[start])  # BIND wants data of several words in quotes.
        templates = [generate.template(word, values) for word in words]
        owner, last_ttl = self._context.owner, self._context.last_ttl
        for value in values:
            self._record([template(value) for template in templates], True)
            if len(self._builder) > _DRAFTS_HELD:
                self._tables.absorb(self._builder.take(), self._log)
        self._context.owner, self._context.last_ttl, self._owner_text = owner, last_ttl, ""

    def _place(self, culprit: str = "") -> Place:
        """The line of the entry on which the culprit stands."""
        lines, index = self._lexer.lines, self._index
        if "(" in lines[index]:
            nearby = range(index, min(index + 100, len(lines)))
            index = next((at for at in nearby if culprit in lines[at].partition(";")[0]), index)
        return Place(self._file, self._block.first_line + index, lines[index][:1000], culprit[:1000])

    def _past(self, what: str, limit: limits.Limit, fix: str) -> Finding:
        return faults.FILE_LIMIT(what=what, limit=limit, fix=fix).at(self._place())

    def _stop(self, finding: Finding) -> None:
        self._log.add(finding)
        raise StopReading

    def _report(self, index: int, error: TextError) -> None:
        self._index = index
        self._log.add(faults.SYNTAX(cause=error, fix=error.fix or "correct this line.").at(self._place(error.culprit)))
        self._errors += 1
        if self._errors > limits.FILE_ERRORS.value:
            raise StopReading


def _is_from_dig(words: list[str]) -> bool:
    """Whether it is a line of a saved transfer that is no record: a signature of a message, or the command."""
    return words[2:4] == _DIG_TSIG or bool(_PROMPT.fullmatch(" ".join(words[:2])))


def origin_from_text(text: str, current: bytes | None) -> bytes:
    """A first $ORIGIN that lacks its dot, and has nothing else to be relative to, is taken as absolute."""
    absolute = names.from_text(text, names.ROOT) if text != "@" else None
    if absolute and (current is None or absolute.lower() == current.lower()):
        return absolute
    return names.from_text(text, current)


@lru_cache(maxsize=64)
def _ttl_from_text(text: str) -> int:
    ttl = int(text) if len(text) < 11 and text.isdecimal() and text.isascii() else times.parse_duration(text)
    if ttl > times.MAX_TTL:
        raise is_not(text, f"a TTL from 0 to {times.MAX_TTL:,}")
    return ttl


_Stem = tuple[int | None, int, bytes, rdata.LastWord, spellings.Rule | None]
"""The TTL, the type, the data so far, and the parser and the spelling rule of the last word."""


@lru_cache(maxsize=2048)
def _read_stem(origin: bytes | None, *words: str) -> _Stem | None:
    """From the words between the owner and the last. None if any of them needs a warning.

    Most lines of a large zone repeat an earlier one's, so only the last word is new work.
    """
    try:
        ttl, rtype, start = _read_head(list(words), 0)
        stem = None if rtype == rtypes.SOA else rdata.from_all_but_last_word(rtype, words[start:], origin)
    except TextError:
        return None
    if not stem or rtype not in KNOWN_TO_ALL:
        return None
    if spellings.in_head(*words[:start]) or spellings.in_fields(rtype, words[start:]):
        return None
    return (ttl, rtype, *stem, spellings.of_last_word(rtype))


def _read_head(words: list[str], start: int) -> tuple[int | None, int, int]:
    """The TTL and class in either order, then the type. Gives the TTL, the type, and where the data starts."""
    ttl = None
    for index in range(start, min(start + 4, len(words))):
        word = words[index]
        if word in _DATA_TYPES:
            return ttl, _DATA_TYPES[word], index + 1
        if word == "IN":
            continue
        if ttl is None and word[0].isdigit():
            ttl = _ttl_from_text(word)
        elif not (_CLASS_IN.fullmatch(word.upper()) or _AGE.fullmatch(word)):
            return ttl, _unusual_type(word, words[0] if start else ""), index + 1
    raise TextError("the record ends before its type", fix="write OWNER [TTL] [IN] TYPE DATA.")


def _unusual_type(word: str, owner: str) -> int:
    if _OTHER_CLASS.fullmatch(word.upper()):
        raise TextError(f"the class is {word}, but a zone's records must be of class IN", word)
    try:
        return rtypes.from_text(word)
    except TextError as error:
        if owner.upper() in _DATA_TYPES:
            error.fix = "indent a line that has no owner."
        raise


def first_origin(block: Block) -> bytes | None:
    """The origin that the text itself implies: its first $ORIGIN or the owner of its SOA, if that is spelt out."""
    try:
        for _, has_owner, words in Lexer(block, lambda *_: None, is_zone=True):
            if words[0].upper() == "$ORIGIN" and len(words) > 1:
                return names.from_text(words[1])
            if "SOA" in map(str.upper, words[:4]) and _read_head(words, int(has_owner))[1] == rtypes.SOA:
                return names.from_text(words[0]) if has_owner and words[0] != "@" else None
    except (TextError, EntryTooLong):
        pass  # The parser will meet it, and report it.
    return None
