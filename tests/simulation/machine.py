"""A machine that runs the real commands and the real server, on a simulated clock and storage that can be cut off."""

import asyncio
import contextlib
import functools
import hashlib
import io
import itertools
import logging
import os
import secrets
import tempfile
import time
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import typer

from rootward.authoritative.update import Grant
from rootward.cli.app import app
from rootward.findings.errors import Error
from rootward.keymgr import clock
from rootward.keys.algorithms import ALGORITHMS
from rootward.server import main
from rootward.server.ipc import Request
from rootward.server.rules import Rules
from rootward.server.settings import Config
from rootward.server.zones import primary
from rootward.server.zones.manager import ZoneManager
from rootward.server.zones.stored_zone import all_metadata
from rootward.settings import reader
from rootward.store.store import Change, Store
from support.serving import GRANT, write_config
from support.signing import APEX, NOW

_MEMORY = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None


class Killed(BaseException):
    """The process is gone, so nothing that it still tries is stored."""


class Result(NamedTuple):
    code: int
    stdout: str
    stderr: str


@functools.cache
def _commands():
    return typer.main.get_command(app)


class Machine(contextlib.ExitStack):
    def __init__(self, on_kill):
        super().__init__()
        self.on_kill = on_kill
        self.directory = Path(self.enter_context(tempfile.TemporaryDirectory(dir=_MEMORY)))
        self.keys, self.state = self.directory / "keys", self.directory / "state"
        self.now = NOW
        """The true time."""
        self.clock_error = 0
        self.boots = 0
        self.log = []
        self.manager = self._store = None
        self._writes_left = None
        self._runner = self.enter_context(asyncio.Runner())
        self._simulate_time()
        self._simulate_storage()
        self._make_keys_repeatable()
        self._capture_log()
        self.callback(self.stop)

    def _patch(self, owner, name, replacement):
        self.enter_context(mock.patch.object(owner, name, replacement))

    def _simulate_time(self):
        async def at_once(function, *arguments):
            return function(*arguments)

        self._patch(time, "time", lambda: self.now + self.clock_error)
        self._patch(clock, "boot", lambda: (str(self.boots), self.clock_error))
        self._patch(asyncio, "to_thread", at_once)

    def _simulate_storage(self):
        """Files change too quickly here for their times to tell, so a file's stamp follows from its content."""

        def mortal(write):
            def written(*arguments, **options):
                if self._writes_left == 0:
                    raise Killed
                if self._writes_left:
                    self._writes_left -= 1
                return write(*arguments, **options)

            return written

        for owner, name in ((os, "replace"), (os, "rename"), (os, "link"), (Change, "commit")):
            self._patch(owner, name, mortal(getattr(owner, name)))
        self._patch(os, "fsync", lambda _: None)
        self._patch(primary, "_stamp", lambda path: (path, 0, _digest(Path(os.fsdecode(path)).read_bytes())))

    def _make_keys_repeatable(self):
        numbers = itertools.count()

        def generate(_):
            return {"PrivateKey": hashlib.sha256(b"%d" % next(numbers)).digest()}

        for number in (13, 15):
            self._patch(type(ALGORITHMS[number]), "generate", staticmethod(generate))

    def _capture_log(self):
        handler, logger = logging.Handler(), logging.getLogger("rootward")
        handler.emit = lambda record: self.log.append(f"{record.levelname} {record.getMessage()}")
        self._patch(logger, "handlers", [handler])
        self._patch(logger, "propagate", False)

    @contextlib.contextmanager
    def killing_after(self, writes):
        """Whatever runs in the block dies before its next write, once it has made that many. None spares it."""
        self._writes_left = writes
        try:
            with contextlib.suppress(Killed):
                yield
        finally:
            self._writes_left = None

    def run(self, command, *arguments):
        """A command, on this machine's key directory."""
        words = [command, *map(str, arguments), "--keys", str(self.keys)]
        stdout, stderr = io.StringIO(), io.StringIO()
        with contextlib.redirect_stdout(stdout), contextlib.redirect_stderr(stderr):
            try:
                code = _commands().main(words, standalone_mode=False) or 0
            except (Error, OSError) as error:
                print(error, file=stderr)
                code = 1
        return Result(code, stdout.getvalue(), stderr.getvalue())

    def start(self, file, settings):
        """As `serve` does: one process loads, and another carries on."""
        self.stop()
        self.state.mkdir(exist_ok=True)
        self._store = Store(self.state)
        self._config = write_config(self.directory, f'[[zone]]\nfile = "{file.name}"\n{settings}\n{GRANT}')
        self.manager = self._new_manager()
        if not self._serve(self.manager.load()):
            self.stop()
            return
        self.manager = self._new_manager()
        (metadata,) = (metadata for metadata in all_metadata(self._store) if metadata.is_active)
        self._serve(self.manager._events_for(APEX, self.manager.rules.of(metadata)))

    def _new_manager(self):
        return ZoneManager(self._store, self._rules(), self.state, time.time)

    def _rules(self):
        return Rules(reader.load(Config, self._config, {}), self._config, time.time())

    def stop(self):
        self.manager = None
        if self._store:
            self._store.close()
            self._store = None

    def _serve(self, work):
        try:
            return self._runner.run(work)
        except Killed:
            self.on_kill()
            self.stop()
            raise

    def reload(self):
        self.manager.rules = self._rules()
        self._serve(self.manager.load(is_start=False))

    def run_events(self):
        """What the server does by itself every few seconds."""
        try:
            while self._serve(self.manager._zones[APEX]._renew()) <= 0:
                pass
        except (Error, OSError) as error:
            self.log.append(f"ERROR {error}")

    def update(self, message):
        """Whether it is acknowledged."""
        identity = (int(time.time()) + 300).to_bytes(8) + secrets.token_bytes(8)
        rcode, _ = self._serve(self.manager.handle(Request(message.to_wire(), [Grant()], identity, time.time() + 20)))
        return not rcode

    def served(self):
        """The zone that queries and transfers get, if any."""
        if self.manager is None:
            return None
        with self._store.view() as view:
            version = view.zone(APEX)
            is_served = version and version.metadata.serial is not None and not version.metadata.is_expired
            return version.snapshot() if is_served else None

    def rejections(self):
        """The causes that the metric shows."""
        with self._store.view() as view:
            samples = main._zone_samples(view.zone(APEX), time.time())
            return {dict(series.labels)["cause"] for series, _ in samples if series.name == main.VERSION_REJECTED.name}


def _digest(content):
    return int.from_bytes(hashlib.sha256(content).digest()[:7])
