"""Keeping what identifies a person out of the text that perk writes."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

_HIDDEN = "xxx"
_NO_NAME = {
    *("anon", "anonymous", "anonymized", "anonymised", "unknown", "none", "test", "phantom", "patient", "sub"),
    *("map", "maps", "mapping", "scan", "series", "exam", "image", "images", "echo", "subject", "volunteer", "study"),
}


@dataclass(frozen=True)
class Redactor:
    """Hides each match of `pattern`, or nothing."""

    pattern: re.Pattern[str] | None = None
    scratch: str = ""
    """A temporary folder, whose path would mean nothing to a reader."""

    @classmethod
    def of(cls, names: Iterable[str], numbers: Iterable[str]) -> "Redactor":
        """For people's `names`, word by word, and for their IDs and dates, with any punctuation."""
        words = {word for name in names for word in re.findall(r"[^\W\d_]{2,}", name)}
        whole = [re.findall(r"[^\W_]+", number) for number in numbers]
        choices = [rf"(?<![^\W\d_]){re.escape(word)}(?![^\W\d_])" for word in words if word.lower() not in _NO_NAME]
        choices += [re.escape(word) for word in words if len(word) > 4 and word.lower() not in _NO_NAME]
        choices += [
            r"[\W_]?".join(parts)
            for parts in whole
            if len("".join(parts)) > 3 and parts[0].lower() not in _NO_NAME - {"sub"}
        ]
        choices += [part for parts in whole for part in parts if part.isdigit() and len(part) > 4]
        return cls(re.compile("|".join(sorted(choices, key=len, reverse=True)), re.IGNORECASE) if choices else None)

    def __call__(self, text: str) -> str:
        text = text.replace(f"{self.scratch}/", "") if self.scratch else text
        return self.pattern.sub(_HIDDEN, text) if self.pattern else text

    def within(self, data: Any) -> Any:
        """Plain data with every text value redacted."""
        if isinstance(data, dict):
            return {key: self.within(value) for key, value in data.items()}
        if isinstance(data, list | tuple):
            return [self.within(value) for value in data]
        return self(data) if isinstance(data, str) else data


def as_plain_text(text: str) -> str:
    """Without line ends or a terminal's control codes."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
