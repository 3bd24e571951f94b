"""Importing `plans_in_process` into a test module spares its replays a planner process each.

Such a process spends two seconds on imports, and does not see a test's patches.
"""

import pytest


@pytest.fixture(autouse=True)
def plans_in_process(monkeypatch):
    monkeypatch.setattr("mpcd.studies.replay.run.SavedPlans", lambda *_: None)
