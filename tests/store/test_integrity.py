"""A damaged store is reported and left as it is, and a valid one is not read again."""

import contextlib
import os
import random
import shutil

import pytest

from rootward import Zone
from rootward.store import integrity
from rootward.store.files import HeldFiles, matches_stamp
from rootward.store.store import Store
from support.signing import APEX, NOW
from support.zones import zone_text


def fill(store, count):
    zone = Zone.from_text(zone_text(f"$GENERATE 1-{count} h$ A 192.0.2.1"))
    with store.change(NOW) as change:
        change.edit(APEX).replace_with(zone)


@pytest.fixture
def file(tmp_path):
    """A store that was written in one commit, so that all of its pages are in use."""
    with contextlib.closing(Store(tmp_path)) as store:
        fill(store, 400)
    return tmp_path / "zones.mdb"


def finding_for(directory):
    with pytest.raises(integrity.DamagedError) as caught:
        integrity.check(directory)
    return caught.value.findings[0]


def test_a_store_that_is_cut_short_at_any_length_is_reported_and_left_alone(file):
    whole = file.read_bytes()
    for length in (0, 1, 100, *range(2048, len(whole), 2048), len(whole) - 1):
        file.write_bytes(whole[:length])
        assert finding_for(file.parent).code == "store-damaged", length
        assert file.read_bytes() == whole[:length]


@pytest.mark.parametrize("filler", [bytes, random.Random(1).randbytes], ids=["zeros", "garbage"])
def test_any_bad_page_is_reported(file, filler):
    whole = file.read_bytes()
    size = os.sysconf("SC_PAGE_SIZE")
    for start in range(0, len(whole), size):
        file.write_bytes(whole[:start] + filler(size) + whole[start + size :])
        assert finding_for(file.parent).code == "store-damaged", start


def test_a_node_that_does_not_decode_is_reported(file):
    with contextlib.closing(Store(file.parent)) as store, store.environment.begin(write=True) as transaction:
        transaction.put(b"z\0\0\1nname", b"\xc1")
    assert "an entry cannot be read" in finding_for(file.parent).message


def test_what_is_not_a_file_is_reported(tmp_path):
    (tmp_path / "zones.mdb").mkdir()
    assert "it is not a regular file" in finding_for(tmp_path).message
    (tmp_path / "zones.mdb").rmdir()
    (tmp_path / "zones.mdb").symlink_to(tmp_path / "unmounted")
    assert "a link to a file that is missing" in finding_for(tmp_path).message


def test_a_bad_lock_file_is_made_again_or_else_is_named(file):
    lock = file.with_name("zones.mdb-lock")
    lock.write_bytes(b"garbage" * 1000)
    integrity.check(file.parent)
    lock.unlink()
    lock.mkdir()
    assert finding_for(file.parent).code == "store-lock-damaged"


def test_a_store_that_grows_and_shrinks_stays_valid(tmp_path):
    chance = random.Random(2)
    for _ in range(30):
        with contextlib.closing(Store(tmp_path)) as store:
            fill(store, chance.choice([1, 50, 1500]))
        integrity.check(tmp_path)


def test_the_stamp_follows_the_servers_own_commits_and_no_other_write(file):
    directory = file.parent
    with contextlib.closing(HeldFiles(directory, os.sysconf("SC_PAGE_SIZE"))) as files:
        with contextlib.closing(Store(directory, held=files)) as store:
            fill(store, 10)
            files.save_stamp()
            assert matches_stamp(directory)
            stamped = file.stat().st_ctime_ns
            while file.stat().st_ctime_ns == stamped:
                file.touch()
            fill(store, 20)
        files.save_stamp()
        assert (matches_stamp(directory), files.fault()) == (False, None)


def test_a_store_that_matches_its_stamp_is_not_read_again(file, monkeypatch):
    with contextlib.closing(HeldFiles(file.parent, os.sysconf("SC_PAGE_SIZE"))) as files:
        files.save_stamp()
    monkeypatch.setattr(integrity, "_read_everything", lambda *_: os.abort())
    integrity.check(file.parent)
    shutil.copy2(file, file.with_name("restored"))
    file.with_name("restored").replace(file)
    assert "SIGABRT" in finding_for(file.parent).message


def test_a_change_that_must_last_fails_if_the_file_goes_before_the_commit(file):
    with (
        contextlib.closing(HeldFiles(file.parent, os.sysconf("SC_PAGE_SIZE"))) as files,
        contextlib.closing(Store(file.parent, held=files)) as store,
    ):
        with pytest.raises(OSError, match="store-replaced"), store.change(NOW, must_last=True) as change:
            change.remove(APEX)
            file.unlink()
        with store.view() as view:
            assert view.has_zone(APEX)
        with store.change(NOW) as change:
            change.remove(APEX)
        with store.view() as view:
            assert not view.has_zone(APEX)
