import itertools
import os

import pytest

from imaginator import memo
from imaginator.memo import Memo, memo_in


@pytest.fixture
def count():
    return itertools.count(1).__next__


def test_a_result_is_remembered_by_topic_and_inputs(tmp_path, count):
    questions = [("a", b"b"), ("a", b"c"), ("ab", b""), ("a", b"b")]
    assert [memo_in(tmp_path).recall(*question, count) for question in questions] == [1, 2, 3, 1]


def test_a_fresh_result_looks_like_a_remembered_one(tmp_path):
    for each in (Memo(), Memo(tmp_path), Memo(tmp_path)):
        assert each.recall("t", b"", lambda: {1: ("\udcff", None)}) == {"1": ["\udcff", None]}


def test_without_a_usable_directory_nothing_is_remembered(tmp_path, count):
    (tmp_path / "file").touch()
    memos = [Memo(), Memo(tmp_path / "file/memo")] * 2
    assert [each.recall("t", b"", count) for each in memos] == [1, 2, 3, 4]


@pytest.mark.parametrize("damage", [b"", b'{"cut', b"\xff\xfe\xfd"])
def test_a_damaged_result_is_computed_again(tmp_path, count, damage):
    Memo(tmp_path).recall("t", b"", count)
    [result] = tmp_path.iterdir()
    result.write_bytes(damage)
    assert [Memo(tmp_path).recall("t", b"", count) for _ in range(2)] == [2, 2]


def test_an_error_is_neither_hidden_nor_remembered(tmp_path, count):
    with pytest.raises(FileNotFoundError):
        Memo(tmp_path).recall("t", b"", (tmp_path / "absent").read_text)
    assert Memo(tmp_path).recall("t", b"", count) == 1


def test_changed_code_forgets_and_new_bytecode_does_not(tmp_path, monkeypatch, count):
    for folder in ("manifest/__pycache__", "export", "server"):
        (tmp_path / "code" / folder).mkdir(parents=True)
    monkeypatch.setattr(memo, "__file__", str(tmp_path / "code/memo.py"))
    monkeypatch.setattr(memo, "_code_identity", memo._code_identity.__wrapped__)
    results = []
    for name, text in [
        ("a.py", "1"),
        ("manifest/__pycache__/a.pyc", "1"),
        ("server/a.py", "1"),
        ("a.py", "22"),
        ("manifest/a.py", "1"),
        ("export/a.py", "1"),
    ]:
        (tmp_path / "code" / name).write_text(text)
        results.append(memo_in(tmp_path).recall("t", b"", count, ("export",)))
    assert results == [1, 1, 1, 2, 3, 4]


def test_the_oldest_results_are_dropped(tmp_path, monkeypatch, count):
    monkeypatch.setattr(memo, "MAX_RESULTS", 4)
    for age in range(5):
        (tmp_path / f"old-{age}").touch()
        os.utime(tmp_path / f"old-{age}", (0, 100 - age))
    Memo(tmp_path).recall("t", b"", count)
    assert sorted(path.name for path in tmp_path.glob("old-*")) == ["old-0", "old-1"]
