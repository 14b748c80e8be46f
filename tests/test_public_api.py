"""Pins every public name, signature and flag. `python -m tests.test_public_api` rewrites the pin.

Lines may be added to the pin, and a line may gain an optional keyword. Nothing may be taken away.
"""

import dataclasses
import enum
import inspect
import re
from pathlib import Path

import eqgames
import eqgames.plots
from eqgames.cli.program import make_parser

PIN = Path(__file__).with_name("public_api.txt")
MODULES = (eqgames, eqgames.plots)


def signature(function):
    """The parameters, with no annotations, and with only those defaults that print stably."""

    def bare(parameter):
        plain = (type(None), bool, int, float, str, tuple)
        keep = parameter.default is parameter.empty or isinstance(parameter.default, plain)
        default = parameter.default if keep else ...
        return parameter.replace(annotation=parameter.empty, default=default)

    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([bare(p) for p in parameters if p.name not in ("self", "cls")]))


def describe_class(name, cls):
    if issubclass(cls, enum.Enum):
        yield from (f"{name}.{member.name} = {member.value}" for member in cls)
    elif issubclass(cls, BaseException) or inspect.isabstract(cls):
        yield f"{name}: {cls.__bases__[0].__name__}"
    else:
        yield name + signature(cls.__init__)
    members = (
        {field.name: None for field in dataclasses.fields(cls)}
        if dataclasses.is_dataclass(cls)
        else {}
    )
    members |= {key: getattr(cls, key, None) for key in vars(cls)}
    for key, member in sorted(members.items()):
        if not key.startswith("_") and not isinstance(member, enum.Enum):
            yield f"{name}.{key}" + (signature(member) if inspect.isroutine(member) else "")


def public_lines():
    for module in MODULES:
        for name in sorted(module.__all__):
            item, name = getattr(module, name), f"{module.__name__}.{name}"
            yield from (
                describe_class(name, item) if inspect.isclass(item) else [name + signature(item)]
            )
    (commands,) = make_parser()._subparsers._group_actions
    for command, parser in commands.choices.items():
        for action in parser._actions:
            yield f"eqgames {command} {' '.join(action.option_strings) or action.dest}"


def test_the_public_interface_is_the_pinned_one():
    assert list(public_lines()) == PIN.read_text(encoding="utf-8").splitlines()


def test_every_public_name_is_in_the_reference():
    pages = Path(__file__).parent.parent.glob("docs/api/*.md")
    text = "\n".join(page.read_text(encoding="utf-8") for page in pages)
    names = {f"{module.__name__}.{name}" for module in MODULES for name in module.__all__}
    assert names == set(re.findall(r"^::: (\S+)", text, re.MULTILINE))


if __name__ == "__main__":
    PIN.write_text("\n".join(public_lines()) + "\n", encoding="utf-8")
