"""What programs may rely on, as plain data. Run at a release, it prints that release's fixture."""

import inspect
import json
import typing

import click
from pydantic import BaseModel

import perk_cli
from perk_cli import plugin
from perk_cli.commands.main import perk
from perk_cli.sequences.registry import BUILT_IN


def _parameters(command):
    found = {}
    for parameter in command.params:
        described = {"values": parameter.nargs, "required": parameter.required}
        described["switch"] = getattr(parameter, "is_flag", False)
        described["choices"] = list(getattr(parameter.type, "choices", []))
        found |= dict.fromkeys(parameter.opts, described)
    return found


def _commands(group, path):
    found = {path: _parameters(group)}
    if isinstance(group, click.Group):
        for name, command in group.commands.items():
            found |= _commands(command, f"{path} {name}")
    return found


def _python(thing):
    if inspect.isfunction(thing):
        return {p.name: [p.kind.name, p.default is p.empty] for p in inspect.signature(thing).parameters.values()}
    if inspect.isclass(thing) and thing.__module__.startswith("perk_cli"):
        own = [base for base in thing.__mro__ if base.__module__.startswith("perk_cli")]
        members = {name for base in own for name in (*vars(base), *getattr(base, "__annotations__", {}))}
        return sorted(name for name in members if not name.startswith(("_", "model_")))
    return []


def _keys(section):
    found = {}
    for key, field in section.model_fields.items():
        kinds = [field.annotation, *typing.get_args(field.annotation)]
        inner = [kind for kind in kinds if inspect.isclass(kind) and issubclass(kind, BaseModel)]
        found[key] = {"required": field.is_required(), "keys": _keys(inner[0]) if inner else {}}
    return found


def surface():
    return {
        "commands": _commands(perk, "perk"),
        "python": {m.__name__: {name: _python(getattr(m, name)) for name in m.__all__} for m in (perk_cli, plugin)},
        "protocol": _keys(type(perk_cli.load_protocol("vfa.yaml"))),
        "sequences": {name: _keys(sequence) for name, sequence in BUILT_IN.items()},
    }


if __name__ == "__main__":
    print(json.dumps(surface(), sort_keys=True))
