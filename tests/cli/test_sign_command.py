import io
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from rootward import Key, Zone
from rootward.dnssec.signatures import KeySet
from rootward.keys.algorithms import PrivateKey
from rootward.zone import reader
from support.signing import KEY, STAMP, codes, dnskey_line, records, validate_with_dnspython, verified
from support.zones import zone_text

SIGNED = Path("example.zone.signed")


@pytest.fixture
def sign(run, zone_file):
    """Gives the JSON report."""
    return lambda *more, expect=0: json.loads(
        run("sign", zone_file, "--now", STAMP, "--json", *more, expect=expect).stdout
    )


def finding_codes(report):
    return {finding["code"] for finding in report["findings"]}


def snapshot(directory=Path()):
    """Apart from the lock, and the key state, which notes each attempt."""
    files = {path: path.read_bytes() for path in directory.rglob("*") if path.is_file()}
    return {path: data for path, data in files.items() if not path.name.endswith((".lock", ".state.json"))}


def test_a_first_run_makes_a_key_and_says_what_to_do_next(run, zone_file):
    done = run("sign", zone_file, "--now", STAMP, "--jitter", "0")
    (public,) = Path("keys").glob("Kexample.+013+*.key")
    assert done.stdout == Key.from_file(public).ds() + "\n"
    assert "registrar" in done.stderr and "Sign again by 2026-01-10 00:00 UTC" in done.stderr
    assert verified(SIGNED.read_text(), anchors=[done.stdout]).signatures == validate_with_dnspython(SIGNED.read_text())


def test_a_second_run_keeps_the_key_and_signatures_and_raises_the_serial(sign):
    first, second = sign(), sign()
    assert first["ok"] and second["ds"] == first["ds"]
    assert (second["serial"], second["signatures_made"]) == (2, 1)
    assert second["signatures_kept"] == first["signatures_made"] - 1


@pytest.mark.parametrize("has_receipt", [True, False])
def test_kept_signatures_are_checked_unless_the_receipt_vouches_for_them(sign, monkeypatch, has_receipt):
    first_count, checked, check = sign()["signatures_made"], set(), KeySet.check
    if not has_receipt:
        Path("keys/.example.output.json").write_text("not a receipt")
    monkeypatch.setattr(
        KeySet, "check", lambda keys, rrset, *more: checked.add(rrset.rtype) or check(keys, rrset, *more)
    )
    assert sign("--no-verify")["signatures_kept"] == first_count - 1
    assert (1 not in checked) == has_receipt


@pytest.mark.parametrize("denial", ["--nsec", "--nsec3"])
@pytest.mark.parametrize("touched", [None, "output", "copy"])
def test_the_packed_copy_stands_in_for_the_output_only_while_both_are_untouched(sign, monkeypatch, denial, touched):
    monkeypatch.setattr("rootward.signer.receipt._WORTH_PACKING", 1)
    first_count, copy = sign(denial)["signatures_made"], Path(f".{SIGNED}.packed")
    if touched:
        path, change = (SIGNED, (b"192.0.2.80", b"192.0.2.66")) if touched == "output" else (copy, (b"www", b"wxw"))
        path.write_bytes(path.read_bytes().replace(*change))
    parsed, read = [], reader.read_stream
    monkeypatch.setattr(
        reader, "read_stream", lambda *arguments, **more: parsed.append(arguments[1]) or read(*arguments, **more)
    )
    assert sign(denial)["signatures_kept"] == first_count - 1 - (touched == "output")
    assert (SIGNED.name in [Path(file).name for file in parsed]) == bool(touched)


def test_a_tampered_previous_output_is_not_trusted_even_without_verifying(sign, zone_file):
    sign()
    for path in (zone_file, SIGNED):
        path.write_text(path.read_text().replace("192.0.2.80", "192.0.2.66"))
    assert sign("--no-verify")["signatures_made"] == 2
    assert verified(SIGNED.read_text()).ok


@pytest.mark.parametrize("lose", ["directory", "private file", "directory, then make another key"])
def test_no_key_is_invented_when_the_previous_outputs_is_lost(run, sign, lose):
    sign()
    if lose == "private file":
        next(Path("keys").glob("*.private")).unlink()
    else:
        shutil.rmtree("keys")
    if "another" in lose:
        run("keygen", "example.")
    before = snapshot()
    assert finding_codes(sign(expect=1)) == {"private-key-missing"}
    assert snapshot() == before


@pytest.mark.parametrize(
    ("body", "options", "code"),
    [
        (dnskey_line(KEY.dnskey), [], "private-key-missing"),
        ("ns CNAME www", [], "cname-and-other-data"),
        ("www A 192.0.2", [], "syntax"),
        ("", ["-a", "RSASHA1"], "algorithm-refused"),
        ("", ["--inception", "+1d"], "signature-not-yet-valid"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_refusal_writes_neither_key_nor_zone(run, sign, zone_file, body, options, code):
    zone_file.write_text(zone_text(body))
    report = sign(*options, expect=1)
    assert not report["ok"] and code in finding_codes(report)
    done = run("sign", zone_file, *options, expect=1)
    assert not done.stdout and "Fix:" in done.stderr
    assert os.listdir() == [zone_file.name]


def test_a_result_that_does_not_verify_never_replaces_the_old_one(sign, monkeypatch):
    sign()
    before = SIGNED.read_bytes()
    monkeypatch.setattr(Key, "private_key", lambda key: PrivateKey(key.dnskey.public_key, lambda data: bytes(64)))
    assert finding_codes(sign(expect=1)) == {"signature-invalid"}
    assert SIGNED.read_bytes() == before


@pytest.mark.parametrize("content", ["my notes\n", zone_text(origin="other.")], ids=["not a zone", "another zone"])
def test_an_unrelated_file_is_not_overwritten(sign, content):
    SIGNED.write_text(content)
    assert finding_codes(sign(expect=1)) == {"previous-unusable"}
    assert SIGNED.read_text() == content


def test_algorithm_applies_to_first_keys_only(sign):
    assert [line.split()[4] for line in sign("-a", "ED25519", "-a", "13")["ds"]] == ["13", "15"]
    assert finding_codes(sign("-a", "ED448", expect=1)) == {"no-signing-key"}


def test_options_reach_the_signed_zone(sign):
    report = sign(
        *("--opt-out", "--zonemd", "--serial", "date", "-K", "vault", "-f", "out"),
        *("--inception", "20251201000000", "--expiration", "+30d", "--refresh", "10d"),
    )
    text = Path("out").read_text()
    assert (report["serial"], report["sign_again"]) == (2026010100, "2026-01-21T00:00:00+00:00")
    assert {tuple(row[3][4:6]) for row in records(text, "RRSIG")} == {("20260131000000", "20251201000000")}
    assert records(text, "ZONEMD") and {row[3][1] for row in records(text, "NSEC3")} == {"1"}
    assert sorted(os.listdir()) == ["example.zone", "out", "vault"]


def test_warnings_about_the_input_are_passed_on(sign, zone_file):
    zone_file.write_text(zone_text("sub NS ns.sub\nns 60 A 192.0.2.2"))
    assert finding_codes(sign()) == {"glue-missing", "ttl-differs"}


def test_in_a_pipeline_stdout_holds_only_the_zone(run, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(zone_text().encode())))
    done = run("sign", "-", "--now", STAMP)
    assert codes(verified(done.stdout)) == set() and " IN DS " in done.stderr


@pytest.mark.parametrize(
    "options",
    [
        "--validity soon",
        "--validity 1d --refresh 2d",
        "--validity 1d --expiration +2d",
        "--nsec --opt-out",
        "--serial random",
        "--jobs 0",
        "-a ROT13",
        "-a DH",
        "--json -f -",
        "-f absent/out",
        "-f .",
    ],
)
def test_wrong_usage_exits_2_and_writes_nothing(run, zone_file, options):
    done = run("sign", zone_file, *options.split(), expect=2)
    assert done.stderr and not done.stdout
    assert os.listdir() == [zone_file.name]


# The command, in a process group of its own, which it interrupts as a terminal would at a chosen point.
INTERRUPTED = """
import concurrent.futures, os, signal, sys
from rootward.cli import main

def interrupt_after(owner, name):
    original = getattr(owner, name)
    def interrupting(*arguments):
        result = original(*arguments)
        setattr(owner, name, original)
        os.killpg(os.getpid(), signal.SIGINT)
        return result
    setattr(owner, name, interrupting)

def interrupt_first_worker_as_it_imports():
    if __name__ == "__mp_main__" and not os.path.exists("../sent"):
        open("../sent", "w").close()
        os.killpg(os.getppid(), signal.SIGINT)

if sys.argv[-1] == "--jobs=3":
    interrupt_first_worker_as_it_imports()
if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if sys.argv[-1] == "--jobs=2":
        interrupt_after(concurrent.futures.Future, "result")
    elif sys.argv[-1] == "--jobs=1":
        interrupt_after(os, "fsync")
    main()
"""


@pytest.mark.parametrize("jobs", [3, 2, 1], ids=["as workers start", "as workers run", "as the output is written"])
def test_ctrl_c_leaves_the_old_output_whole_and_no_trace(tmp_path, jobs):
    script, directory = tmp_path / "interrupted.py", tmp_path / "zone"
    script.write_text(INTERRUPTED)
    KEY.save(directory / "keys")
    (directory / "example.zone").write_text(zone_text(f"$GENERATE 1-{1 if jobs == 1 else 9000} h$ TXT x"))
    Zone.from_text(zone_text()).to_file(directory / SIGNED)
    before = snapshot(directory)
    command = [sys.executable, script, "sign", "example.zone", f"--jobs={jobs}"]
    done = subprocess.run(command, cwd=directory, capture_output=True, text=True, start_new_session=True, timeout=120)
    assert (done.returncode, done.stdout, done.stderr.strip()) == (128 + signal.SIGINT, "", "")
    assert snapshot(directory) == before
