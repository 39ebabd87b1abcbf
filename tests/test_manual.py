"""Run the code in the docstrings, the README, the docs and the examples."""

import doctest
import re
import runpy
import shutil
import subprocess
import sys
from inspect import cleandoc, getmembers, isfunction
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import sklearn_bmm
import sklearn_bmm.inspection
import sklearn_bmm.stats

ROOT = Path(__file__).parents[1]
PUBLIC = {
    name: getattr(module, name)
    for module in (sklearn_bmm, sklearn_bmm.inspection, sklearn_bmm.stats)
    for name in module.__all__
}
BLOCKS = {
    page.name: re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}


@pytest.fixture(autouse=True)
def _scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    yield
    plt.close("all")


def run(script, *arguments):
    command = [sys.executable, ROOT / script, *arguments]
    result = subprocess.run(command, capture_output=True, encoding="utf-8", errors="replace")
    assert result.returncode == 0, result.stderr
    assert "Warning" not in result.stderr
    return result.stdout


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_a_working_example_and_is_in_the_reference(name):
    methods = [f for _, f in getmembers(PUBLIC[name], isfunction) if "sklearn_bmm" in f.__module__]
    text = "\n\n".join(cleandoc(part.__doc__ or "") for part in (PUBLIC[name], *methods))
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted > failed == 0
    assert f"`{name}`" in (ROOT / "docs/api.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("page", [page for page, blocks in BLOCKS.items() if blocks])
def test_the_code_on_a_page_runs_and_prints(page, capsys):
    Path("examples").mkdir()
    shutil.copy(ROOT / "examples/sales.csv", "examples")
    exec("\n".join(BLOCKS[page]), {})
    printed = capsys.readouterr().out
    assert printed
    assert "nan" not in printed


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", sorted(path.stem for path in ROOT.glob("examples/*.py") if path.stem != "read_table")
)
def test_an_example_runs(name, capsys):
    script = f"examples/{name}.py"
    if name == "quickstart":
        assert "bmm_cross_val_score" in run(script)
    elif name == "dask_cluster":
        assert "Same as on one machine: True" in run(script)
    else:
        runpy.run_path(str(ROOT / script))  # quicker than a new process, which these do not need
        if name == "serve_with_onnx":
            assert "Same as in Python: True" in capsys.readouterr().out
        elif name == "small_model":
            assert "Same as the full model: True" in capsys.readouterr().out
        else:
            assert plt.imread(f"{name}.png").std() > 0
