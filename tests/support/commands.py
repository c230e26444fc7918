"""Run the real command."""

import contextlib
import re
import subprocess
import sys
import threading
import time
import urllib.request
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


def metrics_of(process):
    """By name, with labels."""
    url = re.search(r"metrics are at (http://[^\s\"]+)", process.log)[1]
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=60) as page:
        lines = [line.rpartition(" ") for line in page.read().decode().splitlines() if not line.startswith("#")]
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
    """A running daemon. It has `endpoints` (one for each of `listen`), the first one's `port`, `log` and `said`."""
    command = [*COMMAND, *map(str, arguments), *(f"--listen={address}" for address in listen)]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **options) as process:
        try:
            process.endpoints, process.log = [], ""
            while len(process.endpoints) < len(listen):
                line = process.stderr.readline()
                assert line, f"it did not start:\n{process.log}"
                process.log += line
                process.endpoints += re.findall(r"listening on (\S+) ", line)
            process.port = int(process.endpoints[0].rpartition(":")[2])
            process.said = lambda words: _follow(process, words)
            yield process
        finally:
            process.terminate()
