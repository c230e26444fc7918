"""Every TOML example in the manual's chapters on the daemons is valid, and has no setting that is ignored."""

import re
import shutil
import tomllib
from pathlib import Path

import msgspec
import pytest

from manual import transcript
from rootward.daemon.metrics import Series
from rootward.keymgr import policy_file
from rootward.recursor import metrics as recursor_metrics
from rootward.recursor import settings as recursor
from rootward.server import main as serve_metrics
from rootward.server import settings as serve
from support import manual, peers
from support.certificates import Issuer
from support.needs import PROJECT
from support.serving import key_block
from support.signing import NOW
from support.zones import zone_text

PAGES = sorted(page for chapter in ("serving", "resolving") for page in PROJECT.glob(f"docs/{chapter}/*.md"))
ZONE = '[[zone]]\nfile = "example.com.zone"\n'
ROOT_DS = ". IN DS 1 13 2 " + "ab" * 32
ROOT_HINTS = ". 300 NS ns.\nns. 300 A 127.0.0.1\n"


def examples():
    """This also finds a block that is indented, as in a list."""
    for page in PAGES:
        found = re.findall(r"(?ms)^ *```toml\b[^\n]*\n(.*?)^ *```", page.read_text())
        for number, text in enumerate(found, 1):
            yield pytest.param(page, text, id=f"{page.parent.name}/{page.stem}-{number}")


def names_in(section):
    return {field.encode_name for field in msgspec.structs.fields(section)}


def completed(text, chapter):
    """What reads an example, and the whole file. A fragment of a server's file is put in a zone, or is given one."""
    table = tomllib.loads(text)
    names = table.keys()
    if chapter == "resolving" and names <= names_in(recursor.Config):
        return "recursor", text
    if isinstance(table.get("zone"), list):
        return "serve", text
    if names <= names_in(serve.Config):
        return "serve", ZONE + text if "zone" in table else text + ZONE
    if names <= names_in(recursor.Config):
        return "recursor", text
    if names <= names_in(policy_file.PolicyFile):
        return "policy", text
    return "serve", ZONE + text


def texts_in(value, setting=""):
    """Each string in a table, with the name of its setting."""
    if isinstance(value, dict):
        for name, member in value.items():
            yield from texts_in(member, name)
    elif isinstance(value, list):
        for member in value:
            yield from texts_in(member, setting)
    elif isinstance(value, str):
        yield setting, value


def make_named_files(table, run):
    """Stand in for the files that a page's commands make, or that its reader is to have."""
    issuer = Issuer(Path("authority"))
    certificate, key = issuer.issue()
    contents = {
        "tls-cert": certificate.read_text(),
        "tls-key": key.read_text(),
        "tls-ca": issuer.ca.read_text(),
        "secret-file": "ab" * 32,
        "root-hints": ROOT_HINTS,
    }
    for setting, value in texts_in(table):
        path = Path(value)
        if setting in contents:
            write(path, contents[setting])
        elif setting in ("tsig-keys", "update-keys"):
            write(path, key_block(path.stem))
        elif setting == "file":
            write(path, zone_text(origin=path.stem + "."))
        elif setting == "anchors":
            write(path, ROOT_DS.replace(".", path.stem + ".") if "zone" in table else ROOT_DS)
        elif setting in ("host-key", "sig0-keys", "primary-sig0-key", "primary-host-key"):
            public = Path(run("keygen", f"{path.stem}.example", "--role", "host", "--keys", "made").stdout.strip())
            for suffix in (".key", ".private"):
                shutil.copy(public.with_suffix(suffix), path.with_suffix(suffix))


def write(path, text):
    """A file that the page itself shows is kept."""
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)


@pytest.mark.parametrize(("page", "example"), list(examples()))
def test_an_example_is_valid_and_has_no_ignored_setting(run, page, example):
    reader, text = completed(example, page.parent.name)
    text = re.sub(r'"/(?=etc/|var/|usr/)', '"', text)  # The system's directories are moved into this one.
    text = re.sub(r"(?m)^user = .*", 'user = "root"', text)
    for step in transcript.steps(page.read_text()):
        if isinstance(step, transcript.File):
            write(Path(step.name), step.text)
    make_named_files(tomllib.loads(text), run)
    Path("checked.toml").write_text(text)
    if reader == "policy":
        policy_file.read(Path("checked.toml"), NOW)
        return
    done = run(reader, "--config", "checked.toml", "--check")
    assert "valid" in done.stdout
    assert "setting-ignored" not in done.stderr


@pytest.mark.parametrize(
    ("text", "chapter", "expected"),
    [
        ("workers = 2\n", "resolving", ("recursor", "workers = 2\n")),
        ("workers = 2\n", "serving", ("serve", "workers = 2\n" + ZONE)),
        ('serve-stale = "1d"\n', "serving", ("recursor", 'serve-stale = "1d"\n')),
        (ZONE, "resolving", ("serve", ZONE)),
        ("[[zone.grant]]\n", "serving", ("serve", ZONE + "[[zone.grant]]\n")),
        ("sign = true\n", "serving", ("serve", ZONE + "sign = true\n")),
        ('ksk-lifetime = "1y"\n', "resolving", ("policy", 'ksk-lifetime = "1y"\n')),
        ("misspelt = 1\n", "resolving", ("serve", ZONE + "misspelt = 1\n")),
    ],
)
def test_every_kind_of_example_has_a_reader(text, chapter, expected):
    assert completed(text, chapter) == expected


def test_the_manual_lists_every_metric_and_every_alert():
    page = (PROJECT / "docs/serving/monitor.md").read_text()
    values = [value for module in (recursor_metrics, serve_metrics) for value in vars(module).values()]
    values += [member for value in values if isinstance(value, dict) for member in value.values()]
    metrics = {value.name for value in values if isinstance(value, Series)}
    alerts = re.findall(r"alert: (\w+)", (PROJECT / "deploy/alerts.yml").read_text())
    assert set(re.findall(r"(?m)^\| `(rootward_\w+)", page)) == metrics
    assert set(re.findall(r"(?m)^\| `(Rootward\w+)", page)) == set(alerts)


def test_prometheus_accepts_the_manuals_configuration(tmp_path):
    (text,) = manual.blocks("docs/serving/monitor.md", "yaml")
    (tmp_path / "prometheus.yml").write_text(text)
    shutil.copy(PROJECT / "deploy/alerts.yml", tmp_path)
    peers.run("promtool", "check", "config", tmp_path / "prometheus.yml")
