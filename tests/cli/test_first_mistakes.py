"""What a new user gets wrong, and is told."""

from pathlib import Path

import pytest


@pytest.mark.parametrize("command", ["lookup", "explain"])
@pytest.mark.parametrize(
    ("words", "advice"),
    [
        ("www.example 127.0.0.1:5300", "'@127.0.0.1:5300'"),
        ("www.example A ::1", "'@::1'"),
        ("https://www.example/", "not a URL"),
    ],
)
def test_a_server_without_its_mark_or_a_url_is_not_asked_about(run, command, words, advice):
    assert advice in run(command, *words.split(), "@127.0.0.1:9", expect=2).stderr


def test_a_look_up_that_fails_says_that_it_left_the_old_proof(run):
    Path("proof").write_text("old")
    printed = run("lookup", "www.example", "@127.0.0.1:9", "--proof", "proof", expect=1).stderr
    assert "Nothing was written to proof: the answer is indeterminate." in printed
    assert Path("proof").read_text() == "old"


@pytest.mark.parametrize("command", ["status", "roll"])
def test_a_missing_key_directory_names_the_flag(run, command):
    assert "--keys" in run(command, "example", expect=2).stderr


@pytest.mark.parametrize("command", ["status", "roll"])
def test_a_zones_file_is_not_taken_for_its_name(run, zone_file, command):
    run("sign", zone_file.name)
    assert "not its file" in run(command, zone_file.name, expect=2).stderr


def test_a_zone_whose_name_is_also_a_files_is_still_found(run, zone_file):
    run("keygen", zone_file.name)
    assert "never-signed" in run("status", zone_file.name, expect=1).stdout


def test_a_key_that_is_live_elsewhere_is_not_called_retired(run):
    Path("parent.ds").write_text(run("ds", run("keygen", "example").stdout.strip()).stdout)
    printed = run("roll", "example", "--ds-seen", "parent.ds").stdout
    assert "has not been signed from the directory keys yet" in printed and "retired" not in printed


def test_check_finds_a_user_that_does_not_exist(run, tmp_path):
    (tmp_path / "r.toml").write_text('user = "no-such-user"')
    assert "no-such-user: No such user" in run("recursor", "--config", "r.toml", "--check", expect=2).stderr
