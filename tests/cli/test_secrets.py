"""No secret is shown, whichever kind of file is given in whichever place."""

import base64
import hashlib
import json
import shlex
import signal
import traceback
from pathlib import Path

import pytest

import rootward
from rootward.recursor import settings
from rootward.server import settings as serve_config
from rootward.settings import reader
from support.commands import daemon
from support.zones import zone_text

RAW = hashlib.sha256(b"a test's secret").digest()
SECRET = base64.b64encode(RAW).decode()
UNPADDED = base64.b64encode(RAW + RAW[:16]).decode()
LONG = base64.b64encode(RAW * 2).decode()
PIN = "739184"
PHRASE = "zebrafish quartz jukebox"
PIECES = [SECRET[at : at + 8] for at in range(0, 36, 4)] + [RAW.hex()[:8], PIN, *PHRASE.split()]
BIND = f'key "admin" {{\n\talgorithm hmac-sha256;\n\tsecret "{SECRET}";\n}};\n'
PEM = f"-----BEGIN PRIVATE KEY-----\n{SECRET[:-1]}AAAAAAAAAAAAAAAAAAAAA\n{SECRET[:10]}==\n-----END PRIVATE KEY-----\n"
PRIVATE = f"Private-key-format: v1.3\nAlgorithm: 15 (ED25519)\nPrivateKey: {SECRET}\n"
FILES = {
    "bind": BIND,
    "bind on one line": BIND.replace("\n", " "),
    "bind with a comment": f"# ACME key 2026\n{BIND}",
    "bind, the secret alone on a line": BIND.replace('secret "', 'secret\n  "'),
    "bind, damaged": BIND.replace('";', ""),
    "bind, swapped": f'key "{SECRET}" {{ algorithm hmac-sha256; secret "admin!"; }};',
    "bind, in an anchor block": f'trust-anchors {{ secret "{SECRET}"; }};',
    "knot": f"key:\n  - id: admin\n    algorithm: hmac-sha256\n    secret: {SECRET}\n",
    "one line": f"hmac-sha256:admin:{SECRET}\n",
    "old bind": f"admin. IN KEY 512 3 163 {SECRET}\n",
    "old bind, damaged": f"admin. IN KEY 512 3 163 {SECRET[:-2]}!\n",
    "private": PRIVATE,
    "private in utf-16": PRIVATE.encode("utf-16"),
    "pem": PEM,
    "der": b"\x30\x2e\x02\x01\x00" + PHRASE.encode() + RAW,
    "json": json.dumps({"d": SECRET}),
    "xml": f"<?xml version='1.0'?><Configuration><PIN>{PIN}</PIN></Configuration>",
    "base64": SECRET,
    "hex": RAW.hex() + "\n",
    "pin": PIN + "\n",
    "passphrase": PHRASE + "\n",
    "policy": f'hsm = "pkcs11:token=a?pin-value={PIN}"\n',
    "policy, mistaken": f'algorithm = "pkcs11:token=a?pin-value={PIN}"\n',
    "serve": f'cookie-secret = "{RAW.hex()}"\n',
    "serve, a key for a path": f'tsig-keys = ["hmac-sha256:admin:{SECRET}"]\n',
    "serve, a key for a name": f'[[zone]]\nname = "a"\nprimaries = ["127.0.0.1"]\nprimary-key = "{SECRET}"\n',
    "serve, an unpadded key for a path": f'tsig-keys = ["{UNPADDED}"]\n',
    "serve, a long key for a name": f'[defaults]\nprimary-key = "{LONG}"\n',
    "script, mistyped and unpadded": f"zone example\nkye admin {UNPADDED}\n",
    "script, with its command": f"$ nsupdate -y admin:{SECRET}\nadd a.example 60 A 192.0.2.1\n",
    "recursor": f'forward."." = ["https://me:{PIN}@127.0.0.1"]\n',
    "redis": f'[shared-cache]\nurl = "redis://:{PIN}@127.0.0.1:x"\n',
    "script": f"key hmac-sha256:admin {SECRET}\nadd a.example 60 A 192.0.2\n",
    "script, swapped": f"zone example\nkey {SECRET} admin!\n",
    "script, with no name": f"zone example\nkey {SECRET[:-1]}\n",
    "script, mistyped": f"zone example\nkye admin {SECRET}\n",
    "script, wrapped": f"zone example\nkey admin\n{SECRET}\n",
    "a zone and a key": zone_text("") + "\n" + BIND + PRIVATE + PEM,
    "a script and a key": "zone example\n" + BIND + PRIVATE + PEM,
    "a public half and a private half": "example. IN DNSKEY 257 3 15 AQID\n" + PRIVATE,
}
NOBODY = "@127.0.0.1:1"
COMMANDS = [
    "check given",
    "check given --json",
    "check including.zone",
    "sign given",
    "sign example.zone --output given",
    "sign example.zone --keys policy",
    "sign example.zone --keys state",
    "sign example.zone --keys pair",
    "sign example.zone --dialect rfc2065 --superzone-key given --output old",
    "verify given",
    "verify example.zone --anchor given",
    "verify example.zone --anchor given --dialect rfc2535",
    "verify example.zone --previous given",
    "ds given",
    "ds given.key",
    "ds given.private",
    "roll example --ds-seen given",
    "offline request given",
    "offline sign given",
    "offline import given",
    "update given",
    "update empty --key given",
    "update empty --key given.private",
    "update empty --server-key given",
    "verify-proof given example",
    "verify-proof empty example --anchor given",
    "explain --load given",
    f"lookup example NOTATYPE {NOBODY} --root-hints given",
    f"lookup example NOTATYPE {NOBODY} --tls-ca given",
    "serve given --check",
    "serve --config given --check",
    *(f"serve example.zone --check --{flag} given" for flag in ("update-key", "host-key", "keyfile", "tls-cert")),
    "recursor --config given --check",
    "recursor --check --anchor given",
    "recursor --check --root-hints given",
]


def shown(text):
    return [piece for piece in PIECES if piece.lower() in text.lower()]


@pytest.fixture(params=FILES)
def content(request, run):
    """Under each name that the commands use."""
    content = FILES[request.param]
    data = content if isinstance(content, bytes) else content.encode()
    in_directories = "policy/policy.toml", "state/example.state.json", "pair/Kexample.+015+00001.key"
    for path in map(Path, ("given", "given.key", "given.private", *in_directories)):
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(data)
    Path("example.zone").write_text(zone_text(""))
    Path("including.zone").write_text(zone_text("$INCLUDE given"))
    Path("empty").touch()
    return data


def test_no_command_shows_a_secret(run, content):
    for command in COMMANDS:
        done = run(*shlex.split(command), expect=None)
        assert "No such option" not in done.stderr
        assert not shown(done.stdout + done.stderr), f"{command}\n{done.stdout}{done.stderr}"


def test_no_exception_of_the_library_holds_a_secret(content):
    text = content.decode("utf-8", "surrogateescape")
    zone = rootward.Zone.from_file("example.zone")
    calls = [
        lambda: rootward.Zone.from_file("given"),
        lambda: rootward.Zone.from_text(text, "example"),
        lambda: rootward.Key.from_file("given.key"),
        lambda: rootward.verify_zone(zone, anchors=[text]),
        lambda: rootward.verify_zone(zone, anchors=[text], dialect="rfc2535"),
        lambda: rootward.verify_proof(content, "example", "A"),
        lambda: reader.load(serve_config.Config, Path("given"), {}),
        lambda: reader.load(settings.Config, Path("given"), {}),
    ]
    for call in calls:
        try:
            call()
        except rootward.Error as error:
            assert not shown(repr(error) + "".join(traceback.format_exception(error)))


def test_a_servers_log_shows_no_secret(tmp_path):
    (path := tmp_path / "example.zone").write_text(zone_text(""))
    with daemon("serve", path) as server:
        path.write_text(zone_text("") + "\n" + PRIVATE.partition("(ED25519)\n")[2])
        server.send_signal(signal.SIGHUP)
        server.said("syntax")
    assert "example.zone:" in server.log
    assert not shown(server.log)


def test_a_key_given_in_the_place_of_its_file_is_not_repeated(run):
    Path("empty").touch()
    printed = run("update", "empty", "--key", f"hmac-sha256:admin:{SECRET}", expect=2).stderr
    assert "hmac-sha256:admin:(hidden)" in printed and not shown(printed)


def test_the_wrong_kind_of_file_is_named_once(run):
    Path("given").write_text(PRIVATE)
    (finding,) = json.loads(run("check", "given", "--json", expect=1).stdout)["findings"]
    assert "no DNS records" in finding["message"] and "a private key" in finding["message"]


def test_a_faulty_record_is_still_quoted_beside_a_secret(run):
    Path("given").write_text(zone_text("secret A 192.0.2\n") + BIND)
    assert "secret A 192.0.2" in run("check", "given", expect=1).stdout
