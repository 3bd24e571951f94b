"""The examples, as a user runs them: scripts with no `__main__` guard, and a real notebook."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_the_replay_saves(tmp_path):
    command = sys.executable, EXAMPLES / "replay.py"
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, timeout=300)
    assert (done.returncode, done.stderr) == (0, "")
    assert "Limits broken: []" in done.stdout
    assert float(re.search(r"saving: (\S+)", done.stdout)[1]) > 0


def test_a_rule_of_ones_own_is_kept_at_a_price(capsys):
    runpy.run_path(str(EXAMPLES / "own_rule.py"))
    printed = capsys.readouterr().out
    assert "Limits broken: []" in printed and float(re.search(r"costs (\S+)", printed)[1]) > 2


def test_the_notebook_shows_charts_and_frames():
    notebook = nbformat.read(EXAMPLES / "notebook.ipynb", 4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": EXAMPLES}}).execute()
    plan, frame, saving = (cell.outputs[-1].data for cell in notebook.cells if "outputs" in cell)
    assert (
        plan["text/html"].count("<figure") == 3 and "less than own controls" in plan["text/plain"]
    )
    assert "Booster" in frame["text/html"] and float(saving["text/plain"]) > 0
