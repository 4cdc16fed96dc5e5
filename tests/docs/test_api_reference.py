"""docs/api.md has every public name with its real signature, and no name that the code lacks."""

import inspect
import re

import pytest

import controller_client
import controller_service
from controller_client import Client, Connection
from controller_service import Controller
from controller_service.tools.iosystem import io_system
from tests.conftest import ROOT

PAGE = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
SECTIONS = dict(re.findall(r"^## (.*?)\n(.*?)(?=^## |\Z)", PAGE, re.DOTALL | re.MULTILINE))
PUBLIC = {name: getattr(each, name) for each in (controller_service, controller_client) for name in each.__all__}


def signature(name, function):
    """As the page writes it: with no annotations, and no `self`."""
    parameters = inspect.signature(function).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
    return f"{name}{inspect.Signature(bare)}"


def members(kind):
    attributes = re.findall(r"\bself\.([A-Za-z]\w*)(?:: [^=\n]+)? = ", inspect.getsource(kind.__init__))
    found = {name: value for name, value in inspect.getmembers(kind) if not name.startswith("_")}
    return {*attributes, *(signature(name, value) if callable(value) else name for name, value in found.items())}


def rows(section):
    return set(re.findall(r"^\| `(.*?)` \|", SECTIONS[section], re.MULTILINE))


@pytest.mark.parametrize("package", [controller_service, controller_client], ids=lambda package: package.__name__)
def test_each_package_has_its_names(package):
    (listed,) = re.findall(rf"^\| `{package.__name__}` \| (.*) \|", PAGE, re.MULTILINE)
    assert set(re.findall(r"`(\w+)`", listed)) == set(package.__all__)


@pytest.mark.parametrize("function", [Controller, Client, Connection, io_system], ids=lambda each: each.__name__)
def test_each_section_opens_with_its_signature(function):
    assert SECTIONS[function.__name__].lstrip().startswith(f"`{signature(function.__name__, function)}`")


@pytest.mark.parametrize("kind", [Controller, Client, Connection], ids=lambda kind: kind.__name__)
def test_each_class_has_its_members(kind):
    shared = set() if kind is Connection else rows("Members of both classes")
    assert rows(kind.__name__) | shared == members(kind)


def test_every_other_class_is_an_exception_with_its_base():
    others = {name: value for name, value in PUBLIC.items() if inspect.isclass(value) and name not in SECTIONS}
    listed = re.findall(r"^\| `(\w+)` \| `(\w+)` \|", SECTIONS["Exceptions"], re.MULTILINE)
    assert dict(listed) == {name: value.__base__.__name__ for name, value in others.items()}
