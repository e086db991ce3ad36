"""What all the tests share. The folders mirror the packages, and `support` has the helpers."""

import importlib.util

import pytest

collect_ignore = [] if importlib.util.find_spec("torch") else ["rbsog_torch"]


def pytest_terminal_summary(terminalreporter):
    if collect_ignore:
        terminalreporter.write_line("PyTorch is not installed, so tests/rbsog_torch was left out.")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty working directory."""
    monkeypatch.chdir(tmp_path)
    return tmp_path
