"""Fuzz with atheris: run.py [SECONDS [TARGET...]]. Each new kind of failure is kept in tests/fuzz/found."""

import hashlib
import logging
import os
import subprocess
import sys
import traceback
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

HERE = Path(__file__).resolve().parent
CORPUS = HERE.parents[1] / "build" / "fuzz"


def fuzz(name, seconds):
    """In this process, which libFuzzer ends."""
    import atheris

    with atheris.instrument_imports(include=["rootward"]):
        from fuzz.all_targets import TARGETS

        import rootward.api.zones
        import rootward.client.resolver
        import rootward.diagnose.render.page
        import rootward.keymgr.operations
        import rootward.keymgr.tasks.sign
        import rootward.zone.reader  # noqa: F401

    (function, seeds), seen, corpus = TARGETS[name], set(), CORPUS / name
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(seeds()):
        (corpus / f"seed-{number}").write_bytes(seed)

    def one(data):
        try:
            function(data)
        except Exception as error:
            last = traceback.extract_tb(error.__traceback__)[-1]
            if (kind := (type(error), last.filename, last.lineno)) not in seen:
                seen.add(kind)
                path = HERE / "found" / f"{name}-{hashlib.sha1(data).hexdigest()[:10]}"
                path.write_bytes(data)
                print(f"FAILED {path}: {error!r:.200} at {last.filename}:{last.lineno}", file=sys.stderr, flush=True)

    logging.disable()
    flags = [f"-max_total_time={seconds}", "-timeout=30", "-max_len=4096", f"-artifact_prefix={HERE}/found/{name}-"]
    atheris.Setup([sys.argv[0], str(corpus), *flags, "-report_slow_units=30"], one)
    atheris.Fuzz()


def supervise(name, seconds):
    done = subprocess.run([sys.executable, __file__, "--here", name, seconds], capture_output=True, text=True)
    lines = done.stderr.splitlines()
    failures = [line for line in lines if line.startswith("FAILED")] + (lines[-20:] if done.returncode else [])
    print(f"{name}: {next((line for line in lines if line.startswith('Done')), 'it did not finish')}", flush=True)
    print(*(f"  {line}\n" for line in failures), sep="", end="", flush=True)
    return not failures


if __name__ == "__main__":
    sys.path[0] = str(HERE.parent)
    warnings.simplefilter("ignore")
    if sys.argv[1:2] == ["--here"]:
        fuzz(*sys.argv[2:])
    from fuzz.all_targets import TARGETS

    span = (sys.argv[1:] or ["300"])[0]
    with ThreadPoolExecutor(int(os.environ.get("JOBS") or os.cpu_count())) as pool:
        sys.exit(not all(list(pool.map(lambda name: supervise(name, span), sys.argv[2:] or TARGETS))))
