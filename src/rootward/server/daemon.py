"""What both daemons do: bind, give up privileges, and run their workers until SIGTERM or SIGINT."""

import contextlib
import errno
import importlib
import logging
import os
import signal
import sys
from collections.abc import AsyncIterator, Callable, Mapping, Sequence

from rootward import config, limits
from rootward.net.addresses import parse_endpoint
from rootward.net.listen import Endpoint, Handler, Listener, bind_shared
from rootward.server import logs
from rootward.server.metrics import Exporter, Samples
from rootward.server.supervisor import Role, Supervisor

_log = logging.getLogger(__name__)
_METRICS_PORT = 9153


def prepare(settings: config.Daemon) -> None:
    """Log to standard error, and stop cleanly on a signal that comes while still loading."""
    logs.start(settings.log_format)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: sys.exit(0))


class Daemon:
    """Making one binds its sockets, and then gives up privileges."""

    def __init__(self, settings: config.Daemon, default_port: int, samples: Callable[[], Samples]) -> None:
        columns = [bind_shared(*parse_endpoint(text, default_port), settings.workers) for text in settings.listen]
        self.endpoints: list[Sequence[Endpoint]] = list(zip(*columns, strict=True))
        """For each worker. They stay open here, so no query is lost while a worker is replaced."""
        address = settings.metrics
        self._exporter = Exporter(*parse_endpoint(address, _METRICS_PORT), samples) if address else None
        _allow_open_files(2 * (limits.PENDING_QUERIES.value + limits.TCP_CONNECTIONS.value))
        if settings.user:
            _become(settings.user)

    def run(self, roles: Mapping[str, Role], on_hangup: Callable[[], object] = list) -> None:
        Supervisor({**roles, **({"metrics": self._exporter.run} if self._exporter else {})}).run(
            self._announce, on_hangup
        )
        _log.info("stopped")

    def _announce(self) -> None:
        if self._exporter:
            _log.info("metrics are at %s", self._exporter.url)
        for endpoint in self.endpoints[0]:
            _log.info("listening on %s (UDP and TCP)", endpoint)


@contextlib.asynccontextmanager
async def listening(handler: Handler, endpoints: Sequence[Endpoint]) -> AsyncIterator[Listener]:
    listener = Listener(handler)
    try:
        for endpoint in endpoints:
            await listener.start(endpoint)
        yield listener
    finally:
        listener.close()


def _allow_open_files(count: int) -> None:
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < count:
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(count, hard) if hard >= 0 else count, hard))


def _import_ahead() -> None:
    """Python may be installed where the other user cannot read, such as root's home."""
    import dns.rdata

    dns.rdata.load_all_types(disable_dynamic_load=False)  # type: ignore[no-untyped-call]
    for name in ("concurrent.futures.thread", "encodings.idna", "encodings.utf_8_sig", "idna.uts46data", "uvloop"):
        with contextlib.suppress(ImportError):
            importlib.import_module(name)


def _become(user: str) -> None:
    import pwd

    _import_ahead()
    try:
        account = pwd.getpwnam(user)
        if os.getuid() != account.pw_uid:
            os.initgroups(user, account.pw_gid)
            os.setgid(account.pw_gid)
            os.setuid(account.pw_uid)
    except KeyError:
        raise OSError(errno.ENOENT, "No such user", user) from None
    except PermissionError:
        raise OSError(errno.EPERM, "Only root can change to another user", user) from None
