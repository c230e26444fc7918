"""The keys with which a client signs its requests and checks the responses, and the files that they come in."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from rootward import text_files
from rootward.findings import transactions as faults
from rootward.findings.errors import Error
from rootward.keys import keyfiles, private_algorithms
from rootward.keys.algorithms import UnusableKey
from rootward.keys.key import Key
from rootward.keys.key_search import pair_of
from rootward.transaction import sig0, tsig_keys
from rootward.transaction.seal import Checker
from rootward.transaction.tsig import Exchange, TsigKey
from rootward.wire import rtypes
from rootward.wire.records import ZONE_KEY, Dnskey

_KEY_RECORD = re.compile(r"^[^;#\n]*\s(?:(?:DNS)?KEY|TYPE25|TYPE48)[\s(]+(?:\d|\\#)", re.IGNORECASE | re.MULTILINE)


class Credentials(NamedTuple):
    key: TsigKey | Key | None = None
    server_keys: Sequence[Key] = ()
    form: sig0.Form = sig0.USUAL
    """Another in which the server may sign."""
    own_form: sig0.Form = sig0.USUAL

    def seal(self, request: bytes, clock: Callable[[], float]) -> tuple[bytes, Checker | None]:
        """The request to send, and what checks its responses if they must be signed."""
        if isinstance(self.key, TsigKey):
            exchange = Exchange(self.key, clock)
            return exchange.sign(request), exchange
        wire = sig0.sign(request, self.key, int(clock()), form=self.own_form) if self.key else request
        return wire, sig0.Requester(self.server_keys, wire, clock, self.form) if self.server_keys else None


def choose(key: TsigKey | Key | None, server_key: Path | None, form: sig0.Form = sig0.USUAL) -> Credentials:
    """Raises ValueError."""
    if server_key and isinstance(key, TsigKey):
        raise ValueError("a server key goes with SIG(0); under TSIG, the response is signed with the shared key")
    return Credentials(key, read_public(server_key, form) if server_key else (), form)


def _shared_keys(path: Path) -> list[TsigKey]:
    """The file's TSIG keys, or none if it holds KEY records or half of a pair. Raises Error if it is neither."""
    path = _existing_half(path)
    text = text_files.read(path)
    keys = tsig_keys.find(text, path)
    if not keys and not _is_of_pair(text, path):
        raise tsig_keys.none_in(text, path)
    return keys


def _existing_half(path: Path) -> Path:
    """A pair may be named by its stem, or by a half that is missing."""
    public = pair_of(path).public
    return public if not path.exists() and public.exists() else path


def _is_of_pair(text: str, path: Path) -> bool:
    return path.suffix.lower() == ".private" or bool(_KEY_RECORD.search(text))


def _check_not_shared(path: Path) -> None:
    path = _existing_half(path)
    text = text_files.read(path)
    if tsig_keys.find(text, path) or not _is_of_pair(text, path):
        cause = "it has no KEY record" if text.strip() else "it is empty"
        raise Error(faults.KEY_UNFIT(source=path, cause=cause))


def read_signing(path: Path, form: sig0.Form = sig0.USUAL) -> TsigKey | Key:
    """A TSIG key, or a pair by either of its files."""
    shared = _shared_keys(path)
    return shared[0] if shared else read_private(path, form)


def read_checking(path: Path) -> Sequence[TsigKey | Key]:
    return _shared_keys(path) or read_public(path)


def read_private(path: Path, form: sig0.Form = sig0.USUAL) -> Key:
    _check_not_shared(path)
    return fit_to_sign(keyfiles.read_key(path), path, form)


def fit_to_sign(key: Key, source: object, form: sig0.Form = sig0.USUAL) -> Key:
    """RFC 3007 §2: messages come from hosts and users, not from zones."""
    cause = form.unfitness(key.dnskey) or ("it is a zone's key" if key.dnskey.flags & ZONE_KEY else None)
    if cause or key.secret is None:
        raise Error(faults.KEY_UNFIT(source=source, cause=cause or "its private half is missing"))
    if key.algorithm in private_algorithms.NUMBERS:
        _try_signing(key, source)
    return key


def _try_signing(key: Key, source: object) -> None:
    """A private algorithm may not be there. A server must learn that as it starts, and not at its first response."""
    try:
        signature = key.private_key().sign(b"")
    except UnusableKey as error:
        raise Error(faults.KEY_UNFIT(source=source, cause=error)) from None
    if not signature:
        raise Error(faults.KEY_UNFIT(source=source, cause="its signatures are empty"))


def read_public(path: Path, form: sig0.Form = sig0.USUAL) -> list[Key]:
    """Any file of KEY records."""
    _check_not_shared(path)
    if path.suffix.lower() == ".private" or not path.exists():
        keys = [keyfiles.read_public_key(path)]
    else:
        rrsets = [rrset for rrset in keyfiles.read_records(path) if rrset.rtype == rtypes.KEY]
        keys = [Key(rrset.owner.lower(), Dnskey.from_wire(data), None) for rrset in rrsets for data in rrset.rdatas]
    causes = [form.unfitness(key.dnskey) for key in keys] or ["it has no KEY record"]
    if all(causes):
        raise Error(faults.KEY_UNFIT(source=path, cause=causes[0]))
    return keys
