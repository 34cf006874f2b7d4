"""YAML as plain data that remembers its lines, read the way a person means it."""

import re
from pathlib import Path
from typing import Any

import yaml

from perk_cli.files.text import read_text
from perk_cli.runtime.errors import PerkError

Where = tuple[str | int, ...]
MAX_BYTES = 1_000_000
"""Room for about ten lists with a value for each of the most images allowed. A larger file is no protocol, and would be
slow to parse."""
MAX_NODES = 200_000
"""Twenty lists of the most images allowed. Nested aliases can expand a small file without bound, and this stops
them."""
_MAX_DEPTH = 20
"""Several times a protocol's depth, and far short of Python's recursion limit, which deep nesting would reach."""
_NUMBER = re.compile(r"[-+]?(\d{1,30}\.?\d{0,40}|\.\d{1,40})([eE][-+]?\d{1,3})?", re.ASCII)
_WORDS = {
    "true": True,
    "yes": True,
    "on": True,
    "false": False,
    "no": False,
    "off": False,
    "null": None,
    "~": None,
    "": None,
}


class Document:
    """`data` has numbers wherever the text looks like one: 1e6 is a million, and 010 is ten."""

    def __init__(self, path: Path, what: str = "protocol", texts: tuple[str, ...] = ("name",)) -> None:
        """`texts` are the keys whose values are never numbers."""
        self.path, self._texts = path, texts
        self._lines: dict[Where, int] = {}
        self._nodes = 0
        text = read_text(path, MAX_BYTES)
        # YAML refuses tabs even at the end of a line, where nobody can see them.
        text = re.sub(r"(?<![ \t])[ \t]+$", "", text, flags=re.MULTILINE)
        try:
            depth = 0
            for event in yaml.parse(text, yaml.SafeLoader):
                depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
                if depth > _MAX_DEPTH:
                    raise PerkError(f"{path}: nested more than {_MAX_DEPTH} deep. Is it a {what}?")
            root = yaml.compose(text, yaml.SafeLoader)
        except yaml.MarkedYAMLError as error:
            mark = error.problem_mark or error.context_mark
            opened = f", in what starts on line {error.context_mark.line + 1}" if error.context_mark else ""
            raise PerkError(
                f"{path}:{mark.line + 1 if mark else 1}: broken YAML ({error.problem}{opened}). "
                "Check the brackets, put a space after each colon, and indent with spaces."
            ) from error
        except (yaml.YAMLError, ValueError, OverflowError) as error:
            raise PerkError(f"{path}: not YAML text ({str(error).splitlines()[0]}). Is it a {what}?") from error
        self.data: Any = None if root is None else self._convert(root, ())

    def line(self, where: Where) -> int:
        """The line of a setting, or of the nearest section around it."""
        where = tuple(part.lower() if isinstance(part, str) else part for part in where)
        return next((self._lines[where[:n]] for n in range(len(where), 0, -1) if where[:n] in self._lines), 1)

    def _refuse(self, node: yaml.Node, message: str) -> PerkError:
        return PerkError(f"{self.path}:{node.start_mark.line + 1}: {message}")

    def _convert(self, node: yaml.Node, where: Where, depth: int = 0) -> Any:
        self._nodes += 1
        if self._nodes > MAX_NODES or depth > _MAX_DEPTH:
            raise self._refuse(node, f"aliases expand past the limit of {MAX_NODES:,} values. Write them out.")
        self._lines.setdefault(where, node.start_mark.line + 1)
        if isinstance(node, yaml.SequenceNode):
            return [self._convert(item, (*where, index), depth + 1) for index, item in enumerate(node.value)]
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, where, depth)
        text = node.value.strip()
        if next((part for part in reversed(where) if isinstance(part, str)), "") in self._texts:
            return text or None
        if re.fullmatch(r"-?\d+,\d+", text):
            raise self._refuse(node, f"'{text}' has a decimal comma. Write {text.replace(',', '.')}.")
        number = text.replace("−", "-")
        if _NUMBER.fullmatch(number):
            return int(number) if number.lstrip("+-").isdigit() else float(number)
        return _WORDS.get(text.lower(), text)

    def _mapping(self, node: yaml.MappingNode, where: Where, depth: int) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        before = ""
        for key_node, value_node in node.value:
            if not isinstance(key_node, yaml.ScalarNode):
                raise self._refuse(key_node, "a key must be a word. Check the brackets.")
            key = key_node.value.strip()
            if key.isdigit() and value_node.value == "":
                raise self._refuse(key_node, f"'{before},{key}' has a decimal comma. Write {before}.{key}.")
            if key in own:
                raise self._refuse(key_node, f"the key '{key}' is repeated. Remove one.")
            self._lines[(*where, key.lower())] = key_node.start_mark.line + 1
            value = self._convert(value_node, (*where, key.lower()), depth + 1)
            if key == "<<" and isinstance(value, dict):
                merged |= value
            else:
                own[key] = value
            before = value_node.value if isinstance(value_node, yaml.ScalarNode) else ""
        return merged | own
