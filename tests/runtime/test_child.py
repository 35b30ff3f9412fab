import os
import sys
from pathlib import Path

import pytest

from skmbo._runtime.child import call_in_child, can_start_child


def test_what_the_child_prints_stays_out_of_its_answer(tmp_path, monkeypatch, capfd):
    (tmp_path / "sitecustomize.py").write_text("print('noise ' * 50_000, end='', flush=True)")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setattr(sys, "path", [*sys.path, Path("somewhere")])
    assert call_in_child(len, bytes(10**6)) == 10**6
    assert call_in_child(os.write, 1, b"more noise") == 10
    assert "more noise" in capfd.readouterr().err


def test_a_child_that_ends_before_it_has_read_its_work_is_reported(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text("import os; os._exit(3)")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with pytest.raises(ChildProcessError, match="status 3"):
        call_in_child(len, bytes(10**6))


def test_a_frozen_application_starts_no_child(monkeypatch):
    assert can_start_child()
    monkeypatch.setattr(sys, "frozen", True, raising=False)
    assert not can_start_child()
