"""Every flag acts, or is reported."""

import json
import re
import shlex
import socket
from pathlib import Path

import pytest
import typer

from rootward.cli import zones
from rootward.cli.app import app
from rootward.lab.lab import Lab
from rootward.signer.sign import with_digest
from rootward.wire import times
from rootward.zone import reader
from support.commands import daemon
from support.serving import SECRETS, Rig, key_block
from support.signing import NOW
from support.zones import zone_text

SIGN = "sign example.zone"
OLD = f"{SIGN} --dialect rfc2535"
OFF = "; ".join(
    [
        f"{SIGN} --now 20300101000000",
        "roll example --off --now 20300102000000",
        f"{SIGN} --now 20300103000000",
        "roll example --ds-seen empty --now 20300104000000",
        f"{SIGN} --now 20300108000000",
    ]
)
POLICY = "keys/policy.toml"
TIMES = "--now 20300112000000 --inception -2h --refresh 1d --jitter 1h"

# What runs first, the command, and what it must report.
CASES = [
    ("", f"{SIGN} --nsec3 --zonemd -a ED25519 --validity 9d --jitter 1h --no-verify --force -j 2", []),
    (f"{SIGN} -a ED25519", f"{SIGN} -a ED25519", []),
    ("policy", f"{SIGN} -a ED25519", []),
    ("policy", f"{SIGN} -a ED448", ["--algorithm ED448"]),
    (
        f"{SIGN} -a RSASHA1 --algorithm-policy sha1; roll example -a ED25519",
        f"{SIGN} --algorithm-policy sha1 --opt-out",
        ["--opt-out"],
    ),
    (
        OFF,
        f"{SIGN} {TIMES} -a 13 --nsec3 --validity 9d",
        ["--algorithm", "--nsec3", "--validity", "--refresh", "--jitter", "--inception"],
    ),
    (OFF, f"{SIGN} --now 20300112000000 --expiration +9d --zonemd", ["--expiration", "--zonemd"]),
    ("", f"{OLD} --validity 9d --refresh 1d --verify -j 1 --algorithm-policy historic", []),
    ("", f"{OLD} --nsec --jitter 1h --force", ["--nsec", "--jitter", "--force"]),
    ("", f"{OLD} --take-over", ["--take-over"]),
    ("", f"{OLD} --algorithm-policy current --no-verify -j 2", ["--algorithm-policy", "--no-verify", "--jobs"]),
    ("policy", OLD, [POLICY]),
    (SIGN, "verify example.zone.signed --previous example.zone.signed --algorithm-policy current", []),
    (OLD, "verify example.zone.signed --algorithm-policy historic --expires-within 1d", []),
    (OLD, "verify example.zone.signed --previous example.zone.signed", []),
    (OLD, "verify example.zone.signed --dialect rfc2535 --algorithm-policy sha1", ["--algorithm-policy"]),
    ("digest", "verify example.zone --expires-within 1d", ["--expires-within"]),
    (SIGN, "roll example --role csk --algorithm ECDSAP256SHA256 --algorithm-policy sha1", []),
    (SIGN, "roll example --role csk --algorithm ED25519", ["--role"]),
    (SIGN, "roll example --algorithm-policy sha1", ["--algorithm-policy"]),
    ("", "keygen example -a RSASHA256 --bits 1024 --role ksk", []),
    ("", "keygen example --bits 4096", ["--bits"]),
    ("", "keygen example -a ED25519 --bits 4096", ["--bits"]),
    ("", "keygen example --dialect rfc2065 -a 253 --bits 1024", ["--bits"]),
    ("", "keygen example --dialect rfc2535 --role host --bits 1024", []),
    ("", "keygen example --dialect rfc2535 --role ksk --algorithm-policy sha1", ["--algorithm-policy", "--role"]),
    (SIGN, "ds example.zone.signed --origin example", []),
    (SIGN, "ds example.zone.signed --all --keys keys", ["--keys"]),
    (SIGN, "ds example.zone.signed --format registrar", []),
    (SIGN, "ds {key} --origin other.example", ["--origin"]),
]
NETWORK_CASES = [
    ("lookup www.healthy.lab {anchor} {hints} {port} --algorithm-policy sha1", []),
    ("lookup www.healthy.lab {server} {anchor}", []),
    ("lookup www.healthy.lab {anchor} {hints} {port} --address-family ipv4 --timeout 9 --clock-skew 5", []),
    ("lookup www.healthy.lab {server} {anchor} --address-family ipv4", ["--address-family"]),
    ("lookup www.healthy.lab {server} {anchor} --dialect rfc2535 --timeout 9 --clock-skew 5", []),
    ("lookup www.healthy.lab {server} {anchor} {hints} {port}", ["--root-hints", "--upstream-port"]),
    ("lookup www.healthy.lab {anchor} {hints} {port} --no-fallback", ["--no-fallback"]),
    ("lookup www.healthy.lab {server} {anchor} --dialect rfc2535 --algorithm-policy sha1", ["--algorithm-policy"]),
    ("explain www.healthy.lab {server} {anchor} {hints} {port} --timeout 9", []),
    ("explain www.healthy.lab {server} {anchor} {port}", ["--upstream-port"]),
    ("explain --load saved {port} --timeout 9", ["--upstream-port", "--timeout"]),
]
SERVER_CASES = [
    ("update plain --key admin.key", []),
    ("update keyed", []),
    ("update keyed --dialect rfc2065", ["--dialect"]),
    ("update plain --key admin.key --dialect rfc2535", ["--dialect"]),
    ("update keyed --key admin.key", ["--key"]),
    ("update plain --now 20300101000000", ["--now"]),
    ("transfer example {server} --key admin.key", []),
    ("transfer example {server} --now 20300101000000", ["--now"]),
    ("transfer example @tls://127.0.0.1:{port} --tls-key admin.key", ["--tls-key"]),
]
JSON_CASES = [("ds example.zone.signed --format registrar --json", ["--format"])]
DUMP_CASES = [
    ("example.zone", "dump example --state . --unsigned", []),
    ("example.zone.signed", "dump example --state .", []),
    ("example.zone.signed", "dump example --state . --unsigned", ["--unsigned"]),
    ("example.zone", "dump example --state . --config serve.toml", ["--config"]),
]
ALWAYS_ACT = {
    "check": "--origin --print --json --jobs",
    "keygen": "--algorithm --keys --hsm --dialect --signatory --now --json",
    "ds": "--digest --all --json",
    "sign": "--origin --keys --output --serial --dialect --hide-names --superzone-key --refuse-shrink --now --json",
    "verify": "--origin --anchor --previous --dialect --now --json --jobs",
    "status": "--keys --strict --state --config --now --json",
    "roll": "--keys --algorithm --emergency --on --ds-seen --check-parent --dry-run --now --json",
    "dump": "--output --state --json",
    "lookup": "--anchor --iterate --key --server-key --tls-ca --require-secure --proof --dialect --now --json "
    "--timeout --clock-skew",
    "explain": "--anchor --root-hints --zone --html --svg --save --load --algorithm-policy --dialect --now --json",
    "verify-proof": "--anchor --require-secure --algorithm-policy --dialect --now --json",
    "lab": "--port --folder",
    "update": "--server-key --tcp",
    "transfer": "--key --server-key --tls-ca --tls-cert --anchor --dialect --output",
    "offline request": "--origin --keys --for --output --now",
    "offline sign": "--keys --output",
    "offline import": "--keys --now",
    "serve": "--origin --config --check --now",
    "recursor": "--config --check --now",
}
"""In every mode, or else the command refuses them as wrong usage."""
SETTINGS = {
    "serve": "--listen --sign --nsec3 --keys --allow-transfer --notify --update-key --algorithm-policy --host-key "
    "--sign-responses-to --host-key-dialect --keyfile --tls-cert --tls-key --tls-ca --workers --state --metrics",
    "recursor": "--listen --allow --forward --anchor --root-hints --upstream-port --algorithm-policy --host-key "
    "--dialect --sign-responses-to --tls-cert --tls-key --tls-ca --workers --state --metrics",
}
"""These stand for settings, which tests/daemon/test_ignored_settings.py classifies."""


def reported(stderr):
    return re.findall(r"^ +(.*) has no effect: ", stderr, re.MULTILINE)


def leaves(group, path=()):
    for name, command in group.commands.items():
        if hasattr(command, "commands"):
            yield from leaves(command, (*path, name))
        else:
            yield " ".join((*path, name)), command


@pytest.fixture(autouse=True)
def _files(tmp_path):
    (tmp_path / "example.zone").write_text(zone_text("www A 192.0.2.80"))
    (tmp_path / "empty").write_text("")


def test_every_flag_has_a_case_or_always_acts():
    cases = [case[-2:] for case in CASES + NETWORK_CASES + SERVER_CASES + JSON_CASES + DUMP_CASES]
    for name, command in leaves(typer.main.get_command(app)):
        seen = {flag.split()[0] for line, flags in cases if line.startswith(f"{name} ") for flag in flags}
        options = [option for option in command.params if option.opts[0].startswith("--")]
        without_case = {option.opts[0] for option in options if seen.isdisjoint(option.opts + option.secondary_opts)}
        assert without_case == set(f"{ALWAYS_ACT[name]} {SETTINGS.get(name, '')}".split()), name


@pytest.mark.parametrize(("before", "line", "expected"), CASES)
def test_a_flag_with_no_effect_is_reported_and_the_command_succeeds(run, before, line, expected):
    for step in filter(None, before.split("; ")):
        if step == "policy":
            Path("keys").mkdir()
            Path(POLICY).write_text('algorithm = "ED25519"')
        elif step == "digest":
            Path("example.zone").write_text(zone_text(f"@ ZONEMD 1 1 1 {'00' * 48}"))
            zones.write_zone(with_digest(reader.read_file(Path("example.zone")), None), Path("example.zone"))
        else:
            run(*step.split())
    done = run(*line.format(key=next(Path().glob("keys/*.key"), "")).split())
    assert reported(done.stderr) == expected
    assert "setting-ignored" not in done.stdout


@pytest.mark.parametrize(
    ("before", "line", "message"),
    [
        (OLD, f"{OLD} --no-verify", "--no-verify has no effect: a zone in a dialect is always verified."),
        (SIGN, "roll example --role csk -a 15", "--role has no effect: a change of algorithm replaces every key."),
        (
            SIGN,
            "ds example.zone.signed --format registrar",
            "--format has no effect: --json gives both the records and their fields.",
        ),
        (SIGN, "keygen example --bits 4096", "--bits has no effect: every key of ECDSAP256SHA256 has the same size."),
    ],
)
def test_json_has_the_warning_among_its_findings(run, before, line, message):
    run(*before.split())
    report = json.loads(run(*line.split(), "--json").stdout)
    last = report["findings"][-1]
    assert report["ok"]
    assert (last["code"], last["severity"], last["message"]) == ("setting-ignored", "warning", message)


@pytest.mark.parametrize(("line", "expected"), JSON_CASES)
def test_a_flag_that_json_overrides_is_reported(run, line, expected):
    run(*SIGN.split())
    assert reported(run(*line.split()).stderr) == expected


@pytest.fixture(scope="module")
def lab():
    with Lab() as running:
        yield running


@pytest.mark.parametrize(("line", "expected"), NETWORK_CASES)
def test_a_flag_that_a_look_up_does_not_use_is_reported(run, lab, tmp_path, line, expected):
    flags = lab.flags(tmp_path)
    if "--load" in line:
        run("explain", "www.healthy.lab", *flags, "--save", "saved", expect=None)
    anchor, hints, port = (shlex.join(flags[start : start + 2]) for start in (0, 2, 4))
    line = line.format(anchor=anchor, hints=hints, port=port, server=f"@{lab.recursor}")
    done = run(*shlex.split(line), "--json", expect=None)
    findings = [finding for finding in json.loads(done.stdout)["findings"] if finding["code"] == "setting-ignored"]
    assert reported(done.stderr) == expected
    assert [finding["message"].split()[0] for finding in findings] == expected


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    directory = tmp_path_factory.mktemp("server")
    (directory / "example.zone").write_text(zone_text(""))
    (directory / "admin.key").write_text(key_block("admin"))
    flags = "example.zone --update-key admin.key --allow-transfer 127.0.0.1 --state state"
    with daemon("serve", *flags.split(), cwd=directory) as running:
        yield running


@pytest.mark.parametrize(("line", "expected"), SERVER_CASES)
def test_a_flag_that_a_request_does_not_use_is_reported(run, server, line, expected):
    script = f"server 127.0.0.1 {server.port}\nzone example\nadd new.example 60 A 192.0.2.9\nsend\n"
    Path("plain").write_text(script)
    Path("keyed").write_text(f"key hmac-sha256:admin {SECRETS['admin']}\n{script}")
    Path("admin.key").write_text(key_block("admin"))
    with socket.socket() as closed:  # It is bound and does not listen, so a connection fails at once.
        closed.bind(("127.0.0.1", 0))
        line = line.format(server=f"@127.0.0.1:{server.port}", port=closed.getsockname()[1])
        done = run(*line.split(), expect=None)
    assert reported(done.stderr) == expected


@pytest.mark.parametrize(("file", "line", "expected"), DUMP_CASES)
def test_a_flag_that_dump_does_not_use_is_reported(run, tmp_path, file, line, expected):
    run(*SIGN.split(), "--now", times.format_timestamp(NOW))
    text = Path(file).read_text()
    with Rig(tmp_path, zone="") as rig:
        rig.file.write_text(text)
        assert rig.reload() == []
    assert reported(run(*line.split()).stderr) == expected
