"""Settings, keys, anchors and scripts, as editors, terminals and web pages leave them."""

import io
import sys
import time
from pathlib import Path

import pytest

import rootward
from rootward import limits, text_files
from rootward.dnssec import anchors
from rootward.keymgr import policy_file
from rootward.keys import keyfiles
from rootward.recursor import settings
from rootward.server import settings as serve_config
from rootward.settings import reader
from rootward.transaction import credentials, script
from support.signing import NOW

KEY = "example.com. IN DNSKEY 257 3 15 l02Woi0iS8Aa25FQkUd9RMzZHJpBoRQwAQEX1SxZJA4=\n"
"""RFC 8080 §6.1 gives its tag as 3613."""
CHANGE = "add a.example 60 A 192.0.2.1\n"


def saved(text, name="saved"):
    Path(name).write_text(text, encoding="utf-8")
    return Path(name)


def actions_of(path):
    return [action for action, _ in script.read(text_files.read(path), "-")]


@pytest.fixture(autouse=True)
def in_own_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


READERS = {
    "policy": ('keys = "split"\n', lambda path: policy_file.read(path, NOW).keys, "split"),
    "key": (KEY, lambda path: keyfiles.read_public_key(path).tag, 3613),
    "anchor": (KEY, lambda path: anchors.read_files([path], NOW)[0].ds.key_tag, 3613),
    "tsig": ("hmac-sha256:a:AQID\n", lambda path: credentials.read_signing(path).secret, b"\1\2\3"),
    "script": (CHANGE + "send\n", actions_of, ["send"]),
}


@pytest.mark.parametrize("kind", READERS)
@pytest.mark.parametrize("wrapping", ["```toml\n{}```\n", "\n~~~\n{}~~~", "\x1b[01;32m\x1b[K{}\x1b[m", "{}\x1a"])
def test_what_surrounds_the_text_is_passed_over(kind, wrapping):
    text, read, expected = READERS[kind]
    assert read(saved(wrapping.format(text), "a.key")) == expected


def test_a_line_inside_a_fence_keeps_its_number():
    with pytest.raises(rootward.Error, match="at line 4"):
        policy_file.read(saved("\n```\ncds = true\nparent\n```\n"), NOW)


def test_an_empty_fence_is_not_an_empty_file():
    with pytest.raises(rootward.Error):
        policy_file.read(saved("```\n```\n"), NOW)


def test_an_escape_sequence_that_is_only_in_a_string_is_data():
    text = 'add a.example 60 TXT "\x1b[31mred"\n'
    assert text_files.read(saved(text)) == text


@pytest.mark.parametrize(
    ("text", "action"),
    [
        (f"```\n{CHANGE}```\n\n", "unsent"),
        (f"> {CHANGE}> send\n> quit\n", "send"),
        (f"> {CHANGE}>\n> quit\n", "send"),
        (f"> {CHANGE}> \n", "unsent"),
        (f"> {CHANGE}\n> quit\n", "unsent"),
    ],
)
def test_a_copied_script_sends_only_what_its_author_sent(text, action):
    assert actions_of(saved(text)) == [action]


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ('keys = "SPLIT"', 'keys = "split"'),
        ('keys = " split."', 'keys = "split"'),
        ('denial = "\uff4e\uff53\uff45\uff43\uff13"', 'denial = "nsec3"'),
        ('algorithm = "ED\uff125519."', 'algorithm = "ED25519"'),
        ('zsk-lifetime = "\uff190\xa0days."', 'zsk-lifetime = "90d"'),
        ('upstream-port = "5300"', "upstream-port = 5300"),
        ('cds = "False"', "cds = false"),
        ("\u200bcds\xa0\uff1d\u3000false # it's off", "cds = false"),
        ("keys = \u201csplit\u201d", 'keys = "split"'),
        ('hsm =\xa0"\u201cA\xa0b\u201d."', 'hsm = "\\u201cA\\u00a0b\\u201d."'),
        ("hsm =\xa0'''\na'\xa0'''", 'hsm = "a\'\\u00a0"'),
    ],
)
def test_a_setting_with_one_possible_meaning_is_read(written, meant):
    assert policy_file.read(saved(written), NOW) == policy_file.read(saved(meant), NOW)


def test_the_daemons_settings_are_read_in_the_same_way():
    text = 'workers = "2"\n[[zone]]\nname = "A.example."\nfile = "A."\ndenial = "NSEC3"\nsign = "true"'
    served = reader.load(serve_config.Config, saved(text), {})
    (zone,) = served.zone
    assert (served.workers, zone.name, zone.file, zone.denial, zone.sign) == (
        2,
        "A.example.",
        Path("A."),
        "nsec3",
        True,
    )
    assert reader.load(settings.Config, saved('server-timeout = "1.5"'), {}).server_timeout == 1.5


@pytest.mark.parametrize("value", ['"5.300"', '"5,300"', '"053"', '"5\xb2"', '"70000"', "[" * 5000, "9" * 5000])
def test_a_number_that_is_in_doubt_is_refused(value):
    with pytest.raises(rootward.Error):
        policy_file.read(saved(f"upstream-port = {value}"), NOW)


@pytest.mark.parametrize("key", ["keys", "algorithm", "validity", "cds", "upstream-port", "root-hints"])
def test_an_empty_value_does_not_mean_the_default(key):
    with pytest.raises(rootward.Error, match=f"{key}: it is empty") as caught:
        policy_file.read(saved(f'{key} = ""'), NOW)
    assert "remove it to get the default" in caught.value.findings[0].fix


@pytest.mark.parametrize(
    "command",
    ["ds a.key", "update a.key --key a.key", "update a.key --server-key a.key", "recursor --check --anchor a.key"],
)
def test_an_empty_file_is_called_empty(run, command):
    saved("\n", "a.key")
    assert "it is empty" in run(*command.split(), expect=1).stderr


def test_an_empty_script_says_that_nothing_was_sent(run):
    assert "Nothing was sent" in run("update", str(saved(""))).stderr


def test_a_private_half_under_another_name_is_recognised():
    with pytest.raises(rootward.Error, match="half of a pair"):
        credentials.read_signing(saved("Private-key-format: v1.3\nAlgorithm: 15 (ED25519)\nPrivateKey: AQID\n"))


@pytest.mark.parametrize("text", ['key:\n  - id: a\n    secret: AQID\n    comment: "name: b"\n', "a:AQID\t# name: b\n"])
def test_a_comment_does_not_rename_a_tsig_key(text):
    assert credentials.read_signing(saved(text)).name == b"\1a\0"


@pytest.mark.parametrize("kind", READERS)
def test_a_file_past_the_limit_is_refused(kind):
    with open("a.key", "wb") as file:
        file.truncate(limits.TEXT_FILE_SIZE.value + 1)
    with pytest.raises(rootward.Error, match="text-file-size"):
        READERS[kind][1](Path("a.key"))


@pytest.mark.parametrize(
    "arguments",
    [
        ("explain", "--load", "huge"),
        ("lookup", "example.", "@tls://127.0.0.1:1", "--tls-ca", "huge"),
        ("lookup", "example.", "@127.0.0.1:1", "--dialect", "rfc2065", "--anchor", "huge"),
        ("recursor", "--check", "--config", "shared.toml"),
    ],
    ids=" ".join,
)
def test_every_other_file_that_is_read_whole_has_the_limit(run, arguments):
    Path("shared.toml").write_text('[shared-cache]\nurl = "redis://127.0.0.1:1"\nsecret-file = "huge"')
    with open("huge", "wb") as file:
        file.truncate(limits.TEXT_FILE_SIZE.value + 1)
    assert "text-file-size" in run(*arguments, expect=1).stderr


class Endless(io.RawIOBase):
    def readable(self):
        return True

    def readinto(self, buffer):
        buffer[:] = b"a" * len(buffer)
        return len(buffer)


@pytest.mark.parametrize(("command", "limit"), [("update", "text-file-size"), ("ds", "entry-size")])
def test_an_endless_pipe_is_refused(run, monkeypatch, command, limit):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(Endless())))
    assert limit in run(command, "-", expect=1).stderr


@pytest.mark.parametrize("kind", READERS)
@pytest.mark.parametrize("unit", ["a", "/* "])
def test_a_long_line_does_not_take_quadratic_time(kind, unit):
    path = saved(unit * 200_000, "a.key")
    start = time.process_time()
    with pytest.raises(rootward.Error):
        READERS[kind][1](path)
    assert time.process_time() - start < 10
