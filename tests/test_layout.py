"""Who may import whom, and what `help()` shows."""

import ast
import collections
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
    ["geometry"],
    ["near", "far"],
    ["step"],
    ["mpi"],
    ["probes"],
    ["engine"],
    ["charges"],
    ["structures"],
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


def test_hosting_stays_small_and_has_nothing_unused():
    """A module counts as one name, and again by what the adapters use of it."""
    modules = {name for name in hosting.__all__ if inspect.ismodule(getattr(hosting, name))}
    names, members = set(), set()
    for path in ROOT.glob("rbsog_*/**/*.py"):
        own = {name for module, name in imports(path) if module == "rbsog.hosting"}
        names |= own
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") in own & modules:
                members.add((node.value.id, node.attr))
    assert names == set(hosting.__all__)
    assert len(names) <= 29
    assert len(modules) <= 4
    assert len(members) <= 23


def test_the_engines_root_stays_small():
    assert len(list(ENGINE.glob("*.py"))) <= 11


def test_no_two_classes_share_a_name():
    places = collections.defaultdict(list)
    for path in [*ENGINE.rglob("*.py"), *ROOT.glob("rbsog_*/**/*.py")]:
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ClassDef):
                places[node.name.lstrip("_")].append(str(path))
    assert {name: paths for name, paths in places.items() if len(paths) > 1} == {}


@pytest.mark.parametrize("name", ["rbsog.Engine", "rbsog.mpi.Domain"])
def test_signatures_show_every_keyword(name):
    module, _, attribute = name.rpartition(".")
    shown = inspect.signature(getattr(importlib.import_module(module), attribute)).parameters
    for keyword in SETTING_NAMES:
        assert shown[keyword].default == (None if keyword == "seed" else getattr(Settings, keyword))
        assert shown[keyword].annotation is not inspect.Parameter.empty
