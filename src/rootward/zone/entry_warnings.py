"""Warn of entries that are read, but that a server refuses or reads in another way."""

import re
from collections.abc import Callable, Iterable, Sequence

from rootward.findings import content
from rootward.findings import files as faults
from rootward.findings.model import Finding, FindingLog, Place
from rootward.wire import fields, names, rdata, rtypes
from rootward.wire.errors import TextError
from rootward.wire.escapes import escape_non_ascii
from rootward.wire.layouts import LAYOUTS
from rootward.wire.rrset import subject
from rootward.zone import spellings
from rootward.zone.lexer import Oddity, Remark
from rootward.zone.spellings import BIND, KNOT, NSD, RefusedWord, Servers

_STRING_TYPES = frozenset(rtype for rtype, layout in LAYOUTS.items() if layout.tail is fields.STRINGS)
_UNDECODED = re.compile("[\udc80-\udcff]")
_LOC = rtypes.from_text("LOC")
_LOC_SIZE = 16
_SURELY_ONE_STRING = fields.MAX_STRING // 4
"""A word of this many characters fits in one string, even if each takes four bytes in UTF-8."""
_PRINT_IT = "write the record as `rootward check --print` does."
_USE_THE_OUTPUT = "nothing, unless {servers} must load this very file. What `rootward sign` writes loads in all three."
_QUOTE_EACH_LINE = "close the quote on each line, and open another on the next."
_WRAPPED = "a string goes on past the end of its line; as in {servers}, the line break is part of it"
_WARNING_FOR = {
    Oddity.CURLY_QUOTES: faults.ODD_CHARACTER(what="curly quotes do not quote", fix='use straight quotes (")'),
    Oddity.DAMAGED: faults.ODD_CHARACTER(
        what="a character was damaged when the file was saved or converted", fix="type it again"
    ),
    Oddity.CONTROL: faults.ODD_CHARACTER(what="there is a control character", fix="remove it, or write it as \\DDD"),
    Oddity.WRAPPED_STRING: content.NOT_LOADED(cause=_WRAPPED.format(servers="Knot and NSD"), fix=_QUOTE_EACH_LINE),
    Oddity.UNBRACKETED_STRING: content.NOT_LOADED(cause=_WRAPPED.format(servers=NSD), fix=_QUOTE_EACH_LINE),
    Oddity.ESCAPED_LINE_BREAK: faults.UNUSUAL_SPELLING(
        word="a backslash at the end of a line",
        reading="a line break in the string, as in BIND",
        fix="put the strings in parentheses, each on its own line",
    ),
}
_SERVERS_REFUSING: dict[Oddity, Servers] = {
    Oddity.NESTED_PARENTHESES: (KNOT, NSD),
    Oddity.JOINED_STRINGS: (KNOT,),
    Oddity.UNESCAPED: (KNOT,),
}


class EntryWarnings:
    """Logs the warnings about the entries of one block. `place` gives where a word of the current entry stands."""

    def __init__(self, log: FindingLog, place: Callable[[str], Place]) -> None:
        self._log = log
        self._place = place
        self.not_portable: dict[str, Finding] = {}
        """For each server, the first reason to refuse the file. A valid BIND zone can have thousands."""

    def check_remarks(self, remarks: Iterable[Remark]) -> None:
        """Warn of the oddities that the lexer met."""
        for oddity, word in remarks:
            if oddity in _SERVERS_REFUSING:
                self._note_not_portable(_SERVERS_REFUSING[oddity], oddity.value, word)
            else:
                self._log.add(_WARNING_FOR[oddity].at(self._place(word)))

    def check_owner(self, word: str, origin: bytes | None, owner: bytes) -> None:
        """Warn of an owner that is not a plain name."""
        self.check_words([RefusedWord(word, spellings.of_name(word))])
        self.check_unicode_names([word], origin, owner)

    def check_words(self, refused: Iterable[RefusedWord], owner: bytes = b"", rtype: int = 0) -> None:
        """Warn of the words that a server refuses. BIND's refusal is reported once for each entry."""
        for word, servers in refused:
            if BIND in servers:
                where = subject(owner, rtype) if owner else ()
                finding = content.NOT_LOADED(*where, cause=f'it does not read "{word[:60]}" here', fix=_PRINT_IT)
                self._log.add(finding.at(self._place(word)))
                return
            self._note_not_portable(servers, f'"{word[:60]}"', word)

    def check_record(self, owner: bytes, rtype: int, head: Sequence[str], words: Sequence[str], data: bytes) -> None:
        """Warn of a record's spelling. `head` is its TTL, class and type, and `words` are its data."""
        in_head = spellings.in_head(*head)
        in_data = spellings.in_data(rtype, words)
        if in_head or in_data:
            self.check_words([*in_head, *in_data], owner, rtype)
        if rtype in _STRING_TYPES and words[0] != rdata.GENERIC:
            self._check_strings(rtype, words)
        elif rtype == _LOC and len(data) != _LOC_SIZE:
            fix = "remove the record, if Knot must load the zone from a file."
            self._note_not_portable((KNOT,), f"a LOC record that is not {_LOC_SIZE} bytes long", "", fix)

    def check_old_record(self, mnemonic: str, words: Sequence[str], *, is_abridged: bool) -> None:
        """Warn of a SIG or an NXT. The loader drops these warnings if the zone is signed with such records."""
        if is_abridged:
            self._note_not_portable(spellings.ALL, "a SIG without its labels or its original TTL", mnemonic)
        elif not mnemonic.upper().startswith("TYPE") or words[0] != rdata.GENERIC:
            self._note_not_portable((KNOT,), f'"{mnemonic}"', mnemonic)

    def check_unicode_names(self, words: Iterable[str], origin: bytes | None, wire: bytes) -> None:
        """Warn of each name that IDNA converted.

        `wire` is what the words were read as, so a word is a name if its wire form is found there.
        """
        for word in words:
            if word.isascii():
                continue
            try:
                name = names.from_text(word, origin)
            except TextError:
                continue
            if name in wire and not _keeps_its_bytes(word, origin, name):
                finding = faults.IDNA_CONVERTED(names.to_text(name), word=word[:255])
                self._log.add(finding.at(self._place(word)))

    def _check_strings(self, rtype: int, words: Sequence[str]) -> None:
        """Warn of strings that are too long and were split, or that are not UTF-8."""
        for word in words:
            if len(word) > _SURELY_ONE_STRING:
                size = max(map(len, fields.unquote_all([word])))
                if size > fields.MAX_STRING:
                    self._log.add(faults.STRING_SPLIT("", rtypes.to_text(rtype), size=size).at(self._place("")))
            if not word.isascii() and _UNDECODED.search(word):
                self._log.add(faults.NOT_UTF8().at(self._place(word)))

    def _note_not_portable(self, servers: Servers, what: str, word: str, fix: str = _USE_THE_OUTPUT) -> None:
        if all(server in self.not_portable for server in servers):
            return
        listed = " or ".join(servers)
        finding = content.NOT_PORTABLE(servers=listed, what=what, fix=fix.format(servers=listed))
        for server in servers:
            self.not_portable.setdefault(server, finding.at(self._place(word)))


def _keeps_its_bytes(word: str, origin: bytes | None, name: bytes) -> bool:
    """Whether the name has the word's own bytes, as in DNS-SD, and not their IDNA form."""
    try:
        return names.from_text(escape_non_ascii(word), origin) == name
    except TextError:
        return False
