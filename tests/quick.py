"""`pytest --quick`: the first case of every test, but for those that launch a program and those in slow.txt.

So a new test is in the subset until somebody takes it out.
"""

from pathlib import Path

import pytest
import support

LIST = Path(__file__).with_name("slow.txt")
SLOW = [line for line in LIST.read_text().splitlines() if line and not line.startswith("#")]


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="run a broad subset that takes about a minute")


def pytest_configure(config):
    if config.getoption("quick"):
        support.command = lambda *_, **__: pytest.skip("--quick launches no programs")


def pytest_collection_modifyitems(config, items):
    if config.getoption("quick"):
        chosen = subset([item.nodeid for item in items], SLOW)
        config.hook.pytest_deselected(items=[item for item in items if item.nodeid not in chosen])
        items[:] = [item for item in items if item.nodeid in chosen]


def subset(ids, slow):
    """Of pytest's ids, which read FILE::TEST[CASE]. An entry of `slow` is FILE or FILE::TEST."""
    first_cases = {}
    for own in ids:
        first_cases.setdefault(own.partition("[")[0], own)
    return {own for test, own in first_cases.items() if test not in slow and test.partition("::")[0] not in slow}
