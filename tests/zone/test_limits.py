"""The real command refuses input past each limit, within little memory and processor time."""

import json
import os
import sys

import pytest

from rootward import Zone, ZoneError, limits
from support.commands import rootward
from support.zones import zone_text

MEMORY, CPU_SECONDS = 300 << 20, 30
PAST_A_LIMIT = {
    "long line": ("entry-size", lambda: {"zone": zone_text("x TXT " + "a" * (1 << 20))}),
    "long parenthesis": ("entry-size", lambda: {"zone": zone_text("x TXT (\n" + f" {'a' * 99}\n" * 11_000 + ")")}),
    "endless line": ("entry-size", lambda: {"zone": zone_text("$INCLUDE /dev/zero")}),
    "includes itself": ("include-depth", lambda: {"zone": zone_text("$INCLUDE zone")}),
    "include loop": ("include-depth", lambda: {"zone": zone_text("$INCLUDE a"), "a": "$INCLUDE b", "b": "$INCLUDE a"}),
    "deep includes": ("include-depth", lambda: nested(11)),
    "fanned includes": ("include-count", lambda: nested(9, fan=10)),
    "long range": ("generate-records", lambda: {"zone": zone_text("$GENERATE 0-1048576 x$ A 192.0.2.1")}),
    "longest range": ("generate-records", lambda: {"zone": zone_text("$GENERATE 0-2147483647 x$ A 192.0.2.1")}),
    "many ranges": ("generate-total", lambda: {"zone": zone_text("$GENERATE 1-1048576 x$ A 192.0.2.1\n" * 5)}),
    "wide range": ("generate-size", lambda: {"zone": zone_text("$GENERATE 1-1048576 x$ TXT ${0,255}")}),
    "many records": ("rrset-size", lambda: {"zone": zone_text("$GENERATE 1-1048576 x TXT $")}),
    "large records": ("rrset-size", lambda: {"zone": zone_text(f"$GENERATE 1-1048576 x URI 1 1 ${'a' * 60_000}")}),
    "many errors": ("file-errors", lambda: {"zone": zone_text("x A bad\n" * 200_000)}),
}


def nested(depth, fan=1):
    files = {f"f{level}": f"$INCLUDE f{level + 1}\n" * fan for level in range(1, depth)}
    return files | {"zone": zone_text("$INCLUDE f1"), f"f{depth}": "deepest A 192.0.2.1"}


def write(directory, files):
    for name, text in files.items():
        (directory / name).write_text(text)
    return directory / "zone"


def cap_resources():
    import resource

    resource.setrlimit(resource.RLIMIT_AS, (MEMORY, MEMORY))
    resource.setrlimit(resource.RLIMIT_CPU, (CPU_SECONDS, CPU_SECONDS))


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces RLIMIT_AS")
@pytest.mark.parametrize("kind", PAST_A_LIMIT)
def test_input_past_a_limit_is_refused_by_its_name_under_a_memory_cap(tmp_path, kind):
    limit, files = PAST_A_LIMIT[kind]
    done = rootward("check", write(tmp_path, files()), "--json", "--jobs=1", expect=1, preexec_fn=cap_resources)
    (refusal,) = [finding for finding in json.loads(done.stdout)["findings"] if finding["code"] == "file-limit"]
    assert f"the limit {limit} " in refusal["message"]


@pytest.mark.parametrize("is_included", [False, True])
def test_a_file_that_is_too_large_is_refused_unread(tmp_path, is_included):
    path = write(tmp_path, {"zone": zone_text("$INCLUDE part"), "part": ""})
    os.truncate(tmp_path / "part" if is_included else path, (1 << 32) + 1)
    with pytest.raises(ZoneError, match="file-size"):
        Zone.from_file(path)


def test_a_stream_is_held_to_the_size_of_a_file(monkeypatch):
    monkeypatch.setattr(limits, "FILE_SIZE", limits.Limit("file-size", 1 << 20, "bytes"))
    with pytest.raises(ZoneError, match="file-size"):
        Zone.from_text(zone_text("; a comment\n" * 100_000))


def test_includes_may_be_ten_deep(tmp_path):
    assert "deepest.example." in Zone.from_file(write(tmp_path, nested(10))).to_text()


def test_an_entry_may_have_a_mebibyte():
    assert "x.example." in Zone.from_text(zone_text("x A 192.0.2.1 ;".ljust(1 << 20, "-"))).to_text()


def test_an_rrset_may_fill_a_message_and_no_more():
    room = 65535 - 12 - len(b"\1x\7example\0") - 4 - 12
    assert "TYPE999" in Zone.from_text(zone_text(f"x TYPE999 \\# {room} {'00' * room}")).to_text()
    with pytest.raises(ZoneError, match="rrset-size"):
        Zone.from_text(zone_text(f"x TYPE999 \\# {room + 1} {'00' * (room + 1)}"))


def test_duplicates_do_not_count_towards_the_size_of_an_rrset():
    assert Zone.from_text(zone_text(f"$GENERATE 1-1000 x TXT {'a' * 250}")).to_text().count("TXT") == 1
