"""Run the real command."""

import contextlib
import http.client
import re
import subprocess
import sys
import threading
import time
from pathlib import Path

COMMAND = [sys.executable, "-m", "rootward"]


def _follow(process, words):
    """Read its log up to the next line that has these words."""
    watchdog = threading.Timer(60, process.terminate)
    watchdog.start()
    try:
        while words not in (line := process.stderr.readline()):
            assert line, f"it did not say {words!r}:\n{process.log}"
            process.log += line
    finally:
        watchdog.cancel()
    process.log += line
    return line


def wait_until(condition, patience=60):
    """For what another process does. Gives the condition's value."""
    deadline = time.monotonic() + patience
    while not (value := condition()):
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.02)
    return value


def page_of(process, path):
    """The status and the text, from beside the metrics."""
    where = re.search(r"metrics are at http://([^/]+)", process.log)[1]
    with contextlib.closing(http.client.HTTPConnection(where, timeout=60)) as connection:
        connection.request("GET", path)
        return (response := connection.getresponse()).status, response.read().decode()


def metrics_of(process):
    """By name, with labels."""
    lines = [line.rpartition(" ") for line in page_of(process, "/metrics")[1].splitlines() if not line.startswith("#")]
    return {name: float(value) for name, _, value in lines}


def children_of(process):
    return [int(pid) for pid in Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()]


def rootward(*arguments, expect=0, **options):
    """The finished process, which must have exited with `expect` (None: anything) and shown no traceback."""
    options.setdefault("text", True)
    done = subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, timeout=300, **options)
    assert "Traceback" not in str(done.stderr) and "internal error" not in str(done.stderr), done.stderr
    assert expect in (None, done.returncode), f"exit {done.returncode}\n{done.stdout}\n{done.stderr}"
    return done


@contextlib.contextmanager
def daemon(*arguments, listen=("127.0.0.1:0",), **options):
    """A running daemon, with `endpoints` and `ports` (one for each of `listen`), `port`, `log` and `said`."""
    command = [*COMMAND, *map(str, arguments), *(f"--listen={address}" for address in listen)]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **options) as process:
        try:
            process.endpoints, process.log = [], ""
            while len(process.endpoints) < len(listen):
                line = process.stderr.readline()
                assert line, f"it did not start:\n{process.log}"
                process.log += line
                process.endpoints += re.findall(r"listening on (\S+) ", line)
            process.ports = [int(re.findall(r":([0-9]+)", endpoint)[-1]) for endpoint in process.endpoints]
            process.port = process.ports[0]
            process.said = lambda words: _follow(process, words)
            yield process
        finally:
            process.terminate()
