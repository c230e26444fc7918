"""What is logged about a Redis that refuses writes."""

import logging

import pytest
from redis.exceptions import OutOfMemoryError, ResponseError

from rootward.net.redis_writes import WriteMonitor

FULL = OutOfMemoryError("command not allowed")


@pytest.fixture
def monitor(caplog):
    caplog.set_level(logging.INFO)
    return WriteMonitor("cache.test")


def levels(caplog):
    return [record.levelname for record in caplog.records]


def test_a_refusal_is_logged_once_and_only_a_write_shows_the_recovery(monitor, caplog):
    for now in range(5):
        monitor.observe([True, FULL, FULL], now)
    monitor.observe([], 100)
    assert monitor.is_refused
    monitor.observe([True], 101)
    monitor.observe([True], 102)
    assert not monitor.is_refused
    assert levels(caplog) == ["WARNING", "INFO"]


def test_a_full_redis_that_takes_a_write_now_and_then_does_not_flood_the_log(monitor, caplog):
    for now in range(3600):
        monitor.observe([True if now % 10 else FULL], now)
    assert monitor.is_refused and len(caplog.records) < 10


@pytest.mark.parametrize(
    ("words", "cause"),
    [("MISCONF hunter2", "its disk"), ("NOREPLICAS hunter2", "too few replicas"), ("hunter2", "with an error")],
)
def test_a_new_cause_is_logged_but_never_in_the_servers_words(monitor, caplog, words, cause):
    monitor.observe([FULL], 0)
    monitor.observe([ResponseError(words)], 1)
    assert cause in caplog.messages[1] and "hunter2" not in caplog.text
