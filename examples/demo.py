"""Sign a parent and its child with new keys, serve them on loopback, validate three answers, and explain one."""

import contextlib
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

PARENT, CHILD = "example.zone", "shop.example.zone"


def heading(text):
    print(f"\n=== {text}", flush=True)


def rootward(directory, *arguments, expect=0):
    print(f"\n$ rootward {' '.join(arguments)}", flush=True)
    done = subprocess.run(["rootward", *arguments], cwd=directory, stdout=subprocess.PIPE, text=True, timeout=60)
    print(done.stdout, end="", flush=True)
    if done.returncode != expect:
        sys.exit(f"The demo failed: that command exited with {done.returncode}, not {expect}.")
    return done.stdout


@contextlib.contextmanager
def serving(directory):
    command = ["rootward", "serve", f"{PARENT}.signed", f"{CHILD}.signed", "--listen", "127.0.0.1:0"]
    print(f"\n$ {' '.join(command)} &", flush=True)
    with subprocess.Popen(command, cwd=directory, stderr=subprocess.PIPE, text=True) as server:
        try:
            for line in server.stderr:
                print(line, end="", flush=True)
                if listening := re.search(r"listening on (\S+)", line):
                    yield f"@{listening[1]}"
                    return
            sys.exit("The demo failed: the server did not start.")
        finally:
            server.terminate()


def main(directory):
    for name in (PARENT, CHILD):
        shutil.copy(Path(__file__).with_name(name), directory)

    heading("Sign the child, put its DS in the parent, and sign the parent")
    child_ds = rootward(directory, "sign", CHILD)
    with (directory / PARENT).open("a") as parent:
        parent.write(child_ds)
    (directory / "anchor.ds").write_text(rootward(directory, "sign", PARENT))
    rootward(directory, "verify", f"{PARENT}.signed", "--anchor", "anchor.ds")

    heading("Serve both, and validate from the parent's DS")
    with serving(directory) as server:
        rootward(directory, "lookup", "www.shop.example", "A", server, "--anchor", "anchor.ds", "--require-secure")
        heading("A name that does not exist, with proof")
        rootward(directory, "lookup", "nope.shop.example", "A", server, "--anchor", "anchor.ds", "--require-secure")

    heading("Change pay.shop.example from 192.0.2.44 to 203.0.113.66 after signing")
    signed = directory / f"{CHILD}.signed"
    signed.write_text(signed.read_text().replace("192.0.2.44", "203.0.113.66"))
    with serving(directory) as server:
        verdict = rootward(directory, "lookup", "pay.shop.example", "A", server, "--anchor", "anchor.ds", expect=1)
        heading("Ask why")
        rootward(directory, "explain", "pay.shop.example", "A", server, "--anchor", "anchor.ds", expect=1)
    if "bogus" not in verdict:
        sys.exit("The demo failed: the tampered record was not called bogus.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
