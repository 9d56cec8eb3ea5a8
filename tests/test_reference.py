"""The reference page holds every public name, as the code has it now."""

import dataclasses
import inspect

import coxjax as cj
from tools import write_reference

PAGE = write_reference.PAGE.read_text("utf-8")


def test_page_is_current():
    assert write_reference.render() == PAGE, "Run python -m tools.write_reference"


def test_every_name_and_member_is_listed():
    for name in set(cj.__all__) - {"datasets"}:
        assert f"`cj.{name}`" in PAGE or f"`cj.{name}(" in PAGE
        cls = getattr(cj, name)
        if inspect.isclass(cls) and not issubclass(cls, Exception):
            section = PAGE.split(f"### `cj.{name}`")[1].split("\n#")[0]
            inherited = dir(cj.CoxFit) if cj.CoxFit in cls.__mro__[1:] else []
            fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else []
            for member in {*dir(cls), *(field.name for field in fields)}.difference(inherited):
                assert member[0] == "_" or f"`{member}`" in section or f"`{member}(" in section
