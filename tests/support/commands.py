"""Run the real command."""

import contextlib
import re
import subprocess
import sys

COMMAND = [sys.executable, "-m", "rootward"]


def rootward(*arguments, expect=0, **options):
    """The finished process, which must have exited with `expect` (None: anything) and shown no traceback."""
    options.setdefault("text", True)
    done = subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, timeout=300, **options)
    assert "Traceback" not in str(done.stderr) and "internal error" not in str(done.stderr), done.stderr
    assert expect in (None, done.returncode), f"exit {done.returncode}\n{done.stdout}\n{done.stderr}"
    return done


@contextlib.contextmanager
def daemon(*arguments, listen=("127.0.0.1:0",)):
    """A running daemon. It has `endpoints` (ADDR:PORT for each of `listen`), the first one's `port`, and `log`."""
    command = [*COMMAND, *map(str, arguments), *(f"--listen={address}" for address in listen)]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            process.endpoints, process.log = [], ""
            while len(process.endpoints) < len(listen):
                line = process.stderr.readline()
                assert line, f"it did not start:\n{process.log}"
                process.log += line
                process.endpoints += re.findall(r"listening on (\S+)", line)
            process.port = int(process.endpoints[0].rpartition(":")[2])
            yield process
        finally:
            process.terminate()
