"""Find the module and the token that a PKCS#11 URI names, and keep a session with it logged in."""

import contextlib
import os
import re
import subprocess
import sysconfig
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

from rootward import text_files
from rootward.findings.errors import Error
from rootward.keys.algorithms import UnusableKey
from rootward.keys.pkcs11_uri import TOKEN_ATTRIBUTES, NoMatch, Uri

Result = TypeVar("Result")

_LIBRARY_DIRECTORIES = ("/usr/local/lib", "/usr/lib64", "/usr/lib")
_PIN_PROGRAM_SECONDS = 30
_lock = threading.RLock()


@contextlib.contextmanager
def library() -> Iterator[Any]:
    """Give the `pkcs11` package to one thread at a time, and turn its errors into UnusableKey."""
    try:
        import pkcs11
    except ImportError:
        raise UnusableKey("keys in a token need the [hsm] extra to be installed") from None
    try:
        with _lock:
            yield pkcs11
    except pkcs11.UserNotLoggedIn:
        raise UnusableKey("the token needs a PIN; give pin-source in the PKCS#11 URI") from None
    except pkcs11.PKCS11Error as error:
        if "while loading" in str(error):  # This error has no class of its own.
            raise UnusableKey("the module cannot be loaded as a PKCS#11 library") from None
        raise UnusableKey(f"the token says {type(error).__name__}") from None


class Module:
    """A vendor's PKCS#11 library, with this process's sessions. Use it inside `library()`."""

    def __init__(self, pkcs11: Any, path: str) -> None:
        self._pkcs11 = pkcs11
        self._path = path
        self._loaded: Any = None
        self._process = os.getpid()
        self._sessions: dict[int, Any] = {}
        """The open sessions, by slot."""
        self._rejected_pins: dict[tuple[str, bytes, str], str] = {}
        """The name of the error that each failed login met, by the token's label and serial and the PIN."""
        self.handles: dict[object, Any] = {}
        """The objects that have been found. They last as long as the sessions."""

    def run(self, operation: Callable[[], Result]) -> Result:
        """Do something that is safe to repeat. If it fails, the token may have been away: start afresh, once."""
        if self._process != os.getpid():  # Sessions do not survive a fork.
            self._reset()
        if self._loaded is not None:
            try:
                return operation()
            except (self._pkcs11.PKCS11Error, NoMatch):
                self._reset()
        return operation()

    def session(self, uri: Uri) -> Any:
        """A session with the one token that the URI matches."""
        token = self._find_token(uri)
        slot = token.slot.slot_id
        if slot not in self._sessions or self._sessions[slot].user_type == self._pkcs11.UserType.NOBODY:
            self._log_in(token, _read_pin(uri))
        return self._sessions[slot]

    def _reset(self) -> None:
        """Forget every session and unload the module. Many modules notice a token's return only after that."""
        self._sessions.clear()
        self.handles.clear()
        self._process = os.getpid()
        if self._loaded is not None:
            with contextlib.suppress(self._pkcs11.PKCS11Error):
                self._loaded.finalize()
        self._loaded = None

    def _find_token(self, uri: Uri) -> Any:
        self._loaded = self._pkcs11.lib(self._path)
        tokens = [token for token in self._tokens() if uri.matches_token(_describe(self._loaded, token))]
        if not tokens:
            attributes = ", ".join(sorted(TOKEN_ATTRIBUTES & uri.attributes.keys()))
            if attributes:
                raise NoMatch(f"no token matches the PKCS#11 URI's {attributes}")
            raise NoMatch("the module has no token")
        if len(tokens) > 1:  # Trying the PIN on each could lock the others.
            raise UnusableKey(f"{len(tokens)} tokens match the PKCS#11 URI; name one with token= or serial=")
        return tokens[0]

    def _tokens(self) -> Iterator[Any]:
        for slot in self._loaded.get_slots(token_present=True):
            try:
                token = slot.get_token()
            except (self._pkcs11.TokenNotPresent, self._pkcs11.TokenNotRecognised):
                continue
            if token.flags & self._pkcs11.TokenFlag.TOKEN_INITIALIZED:
                yield token

    def _log_in(self, token: Any, pin: str | None) -> None:
        """Open a session with the token, and log in if there is a PIN.

        A token locks after a few wrong PINs. So no wrong PIN is tried twice, and the last attempt is left to a person.
        """
        pkcs11 = self._pkcs11
        slot = token.slot.slot_id
        is_writable = not token.flags & pkcs11.TokenFlag.WRITE_PROTECTED
        if pin is None:
            if slot not in self._sessions:
                self._sessions[slot] = token.open(rw=is_writable)
            return
        attempt = (token.label, token.serial, pin)
        if attempt not in self._rejected_pins:
            if token.flags & pkcs11.TokenFlag.USER_PIN_FINAL_TRY:
                raise UnusableKey("one more wrong PIN would lock the token; log in once with its own tool")
            try:
                self._sessions[slot] = token.open(rw=is_writable, user_pin=pin)
                return
            except pkcs11.UserAlreadyLoggedIn:  # By other code in this process.
                self._sessions[slot] = token.open(rw=is_writable)
                return
            except (pkcs11.PinIncorrect, pkcs11.PinInvalid, pkcs11.PinLenRange) as error:
                self._rejected_pins[attempt] = type(error).__name__
        raise UnusableKey(
            f"the token says {self._rejected_pins[attempt]}, and this process will not try that PIN again"
        )


_modules: dict[str, Module] = {}


def module_for(pkcs11: Any, uri: Uri) -> Module:
    """The module that the URI names. A library is loaded once, under whatever names it goes."""
    path = os.path.realpath(_module_path(uri))
    if path not in _modules:
        _modules[path] = Module(pkcs11, path)
    return _modules[path]


def _describe(module: Any, token: Any) -> dict[str, str]:
    """The token's value for each attribute by which a URI can select it (RFC 7512 §2.3, table 1)."""
    return {
        "token": token.label,
        "serial": token.serial.rstrip(b"\0 ").decode(errors="replace"),
        "manufacturer": token.manufacturer_id,
        "model": token.model,
        "slot-id": str(token.slot.slot_id),
        "slot-description": token.slot.slot_description,
        "slot-manufacturer": token.slot.manufacturer_id,
        "library-manufacturer": module.manufacturer_id,
        "library-description": module.library_description,
        "library-version": "{}.{}".format(*module.library_version),
    }


def _module_path(uri: Uri) -> str:
    """Find the file of the module, by module-name, module-path or the environment (RFC 7512 §2.4)."""
    path = uri.text("module-path") or os.environ.get("ROOTWARD_PKCS11_MODULE", "")
    name = uri.text("module-name")
    if name:
        places = [path]
        if not uri.text("module-path"):
            places += _module_directories()
        for place in places:
            for candidate in _files_at(place):
                if _module_name(candidate) == name.lower():
                    return str(candidate)
        raise NoMatch("no library matches the PKCS#11 URI's module-name; give its file as module-path")
    if not os.path.isfile(path):
        raise UnusableKey("module-path in its URI, or else ROOTWARD_PKCS11_MODULE, must name the token's library")
    return path


def _module_directories() -> list[str]:
    roots = [*_LIBRARY_DIRECTORIES, f"/usr/lib/{sysconfig.get_config_var('MULTIARCH') or ''}"]
    return [f"{root}/{below}" for root in roots for below in ("pkcs11", "softhsm", "")]


def _files_at(place: str) -> list[Path]:
    """The file itself, or the shared libraries in a directory."""
    if os.path.isdir(place):
        return sorted(Path(place).glob("*.so*"))
    return [Path(place)] if os.path.isfile(place) else []


def _module_name(path: Path) -> str:
    """A library's module-name: that of /usr/lib/libmypkcs11.so.1 is mypkcs11."""
    return re.sub(r"^lib|\.(so(\.[0-9]+)*|dylib|dll)$", "", path.name.lower())


def _read_pin(uri: Uri) -> str | None:
    """Get the PIN from pin-source, pin-value or the environment (RFC 7512 §2.4).

    The PIN is read at each login, so a corrected PIN needs no restart.
    """
    source = uri.text("pin-source")
    if not source:
        return uri.text("pin-value") or os.environ.get("ROOTWARD_PKCS11_PIN") or None
    try:
        is_program = source.startswith("|")
        content = _run_pin_program(source[1:]) if is_program else text_files.read_bytes(_pin_file(source))
        pin = content.decode().strip()
    except OSError as error:
        raise UnusableKey(f"pin-source cannot be read: {error.strerror}") from None
    except Error:
        raise UnusableKey("the file of pin-source is far too large for a PIN") from None
    except UnicodeError:
        raise UnusableKey("the PIN from pin-source is not UTF-8") from None
    if not pin:
        raise UnusableKey("the PIN from pin-source is empty")
    return pin


def _pin_file(source: str) -> Path:
    path = re.sub(r"(?i)^file:(//(localhost)?(?=/))?", "", source)
    if "\0" in path or re.match(r"[A-Za-z]+://", path):
        raise UnusableKey("pin-source must be a path, a file: URI, or | and a program")
    return Path(path)


def _run_pin_program(program: str) -> bytes:
    if "\0" in program or not Path(program).is_absolute():
        raise UnusableKey("the program in pin-source must be an absolute path")
    try:
        return subprocess.run(
            [program], stdin=subprocess.DEVNULL, capture_output=True, check=True, timeout=_PIN_PROGRAM_SECONDS
        ).stdout
    except subprocess.SubprocessError:
        raise UnusableKey("the program in pin-source failed, or did not finish") from None
