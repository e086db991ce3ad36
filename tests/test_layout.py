"""Who may import whom, and what `help()` shows."""

import ast
import importlib
import inspect
from pathlib import Path

import pytest

import rbsog
from processes import ROOT
from rbsog import hosting
from rbsog.settings import SETTING_NAMES, Settings

ENGINE = ROOT / "core" / "rbsog"
# A part may import from itself and from earlier rows. The root's other modules are the "values".
LAYERS = [
    ["runtime"],
    ["values"],
    ["interactions"],
    ["geometry", "host"],
    ["near", "far"],
    ["step"],
    ["mpi"],
    ["probes"],
    ["engine"],
    ["electrodes", "structures"],
    ["hosting", "__init__"],
]
LEVELS = {part: level for level, parts in enumerate(LAYERS) for part in parts}


def imports(path):
    """Each (module, name) of the engine that a file imports."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            for alias in node.names:
                module = getattr(node, "module", alias.name)
                if module.split(".")[0] == "rbsog":
                    yield module, alias.name


def part_of(name):
    return name if name in LEVELS else "values"


def test_imports_point_one_way():
    wrong = []
    for path in ENGINE.rglob("*.py"):
        own = part_of(Path(path.relative_to(ENGINE).parts[0]).stem)
        for module, _ in imports(path):
            other = part_of([*module.split("."), "__init__"][1])
            if other != own and LEVELS[other] >= LEVELS[own]:
                wrong.append((str(path), module))
    assert wrong == []
    assert {p.parent.name for p in ENGINE.glob("*/__init__.py")} <= LEVELS.keys()


def test_adapters_use_the_public_names_and_hosting():
    allowed = {"rbsog": rbsog.__all__, "rbsog.hosting": hosting.__all__}
    found = [(path, *each) for path in ROOT.glob("rbsog_*/**/*.py") for each in imports(path)]
    assert found
    assert [each for each in found if each[2] not in allowed.get(each[1], ())] == []


@pytest.mark.parametrize("name", ["rbsog.Engine", "rbsog.mpi.Domain"])
def test_signatures_show_every_keyword(name):
    module, _, attribute = name.rpartition(".")
    shown = inspect.signature(getattr(importlib.import_module(module), attribute)).parameters
    for keyword in SETTING_NAMES:
        assert shown[keyword].default == (None if keyword == "seed" else getattr(Settings, keyword))
        assert shown[keyword].annotation is not inspect.Parameter.empty
