"""Files are written atomically, and keep their permissions."""

import errno
import os
import stat

import pytest

from rootward.files import write_atomically


@pytest.fixture
def old(tmp_path):
    path = tmp_path / "zone"
    path.write_bytes(b"old")
    return path


@pytest.fixture(params=["hard links", "no hard links"])
def any_file_system(request, monkeypatch):
    def refuse(*_):
        raise PermissionError(errno.EPERM, "Operation not permitted")

    if request.param == "no hard links":
        monkeypatch.setattr(os, "link", refuse)


def test_readers_see_the_old_file_until_the_new_one_is_whole(old):
    def chunks():
        yield b"x" * 100_000
        assert old.read_bytes() == b"old"
        yield b"y"

    write_atomically(old, chunks())
    assert old.read_bytes() == b"x" * 100_000 + b"y"
    assert list(old.parent.iterdir()) == [old]


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left on device")])
def test_a_failed_write_leaves_the_old_file_and_nothing_else(old, failure):
    def chunks():
        yield b"half"
        raise failure

    with pytest.raises(type(failure)):
        write_atomically(old, chunks())
    assert old.read_bytes() == b"old"
    assert list(old.parent.iterdir()) == [old]


def test_a_replaced_file_keeps_its_permissions(old):
    old.chmod(0o640)
    write_atomically(old, [b"new"])
    assert stat.S_IMODE(old.stat().st_mode) == 0o640


def test_a_symbolic_link_is_written_through(old):
    link = old.with_name("link")
    link.symlink_to(old)
    write_atomically(link, [b"new"])
    assert link.is_symlink() and old.read_bytes() == b"new"


def test_a_secret_is_unreadable_to_others_from_its_first_byte(tmp_path, any_file_system):
    def chunks():
        assert [stat.S_IMODE(path.stat().st_mode) for path in tmp_path.iterdir()] == [0o600]
        yield b"secret"

    write_atomically(tmp_path / "key", chunks(), mode=0o600, replace=False)
    assert [(path.read_bytes(), stat.S_IMODE(path.stat().st_mode)) for path in tmp_path.iterdir()] == [
        (b"secret", 0o600)
    ]


def test_an_existing_file_is_kept_when_replacing_is_not_allowed(old, any_file_system):
    with pytest.raises(FileExistsError) as caught:
        write_atomically(old, [b"new"], replace=False)
    assert caught.value.filename == str(old)
    assert old.read_bytes() == b"old"
    assert list(old.parent.iterdir()) == [old]


@pytest.mark.parametrize("make", [os.mkdir, os.mkfifo])
def test_only_a_regular_file_is_replaced(tmp_path, make):
    make(tmp_path / "special")
    with pytest.raises(OSError, match="Not a regular file"):
        write_atomically(tmp_path / "special", [b"new"])


def test_a_missing_directory_is_named(tmp_path):
    with pytest.raises(FileNotFoundError) as caught:
        write_atomically(tmp_path / "absent" / "zone", [b"new"])
    assert caught.value.filename == str(tmp_path / "absent")
