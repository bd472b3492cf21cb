import contextlib
import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from imaginator.errors import StoreError
from imaginator.filesystem.database import Database
from tests.store import children

SCHEMA = "CREATE TABLE IF NOT EXISTS numbers (n INTEGER)"


@pytest.fixture(params=[False, True], ids=["quick", "durable"])
def opened(request, tmp_path):
    return lambda name="db": contextlib.closing(
        Database(tmp_path / name, SCHEMA, StoreError, "delete it", durable=request.param)
    )


def count_up(database):
    for _ in range(10):
        with database.transaction():
            [(count,)] = database.query("SELECT count(*) FROM numbers")
            database.query("INSERT INTO numbers VALUES (?)", count)


def test_a_transaction_is_all_or_nothing(opened):
    def insert_and_fail():
        with database.transaction():
            database.query("INSERT INTO numbers VALUES (3)")
            raise KeyboardInterrupt

    with opened() as database:
        with database.transaction():
            database.insert_many("INSERT INTO numbers VALUES (?)", [(1,), (2,)])
        with pytest.raises(KeyboardInterrupt):
            insert_and_fail()
        assert database.query("SELECT n FROM numbers") == [(1,), (2,)]


def test_processes_and_threads_create_and_share_it(opened):
    def work():
        with opened() as database, ThreadPoolExecutor(2) as pool:
            list(pool.map(count_up, [database] * 2))

    assert [children.status_of(process) for process in [children.start(work) for _ in range(4)]] == [0] * 4
    with opened() as database:
        assert database.query("SELECT n FROM numbers") == [(n,) for n in range(80)]


@pytest.mark.parametrize(("name", "hint"), [("garbage", "delete it"), ("absent/db", None)])
def test_errors_name_the_file_and_only_damage_gets_the_hint(opened, tmp_path, name, hint):
    (tmp_path / "garbage").write_bytes(b"garbage" * 1000)
    with pytest.raises(StoreError, match=name) as raised:
        opened(name)
    assert raised.value.hint == hint


def test_a_durable_database_syncs_and_is_read_without_writing(tmp_path):
    Database(tmp_path / "db", SCHEMA, StoreError, "", durable=True).close()
    before = os.listdir(tmp_path)
    with contextlib.closing(Database(tmp_path / "db", SCHEMA, StoreError, "", durable=True)) as database:
        assert database.query("SELECT n FROM numbers") == []
        assert database.query("PRAGMA synchronous") == [(2,)]
        assert os.listdir(tmp_path) == before
