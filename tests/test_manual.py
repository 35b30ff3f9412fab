"""The examples and the code in the manual run as they stand."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
CODE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_example(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(path), run_name="__main__")
    assert capsys.readouterr().out


@pytest.mark.parametrize(
    "path", [path for path in PAGES if CODE.search(path.read_text("utf-8"))], ids=lambda p: p.stem
)
def test_page(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(CODE.findall(path.read_text("utf-8"))), path.name, "exec"), {})


def test_the_method_page_names_tests_that_exist():
    named = re.findall(r"`(test_\w+)`", (ROOT / "docs/method.md").read_text("utf-8"))
    sources = "".join(path.read_text("utf-8") for path in ROOT.glob("tests/**/*.py"))
    assert named
    assert [name for name in named if f"def {name}" not in sources] == []
