"""Keeping what identifies a person out of the text that perk writes."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

_HIDDEN = "xxx"
_NO_NAME = {
    *("anon", "anonymous", "anonymized", "anonymised", "unknown", "none", "test", "phantom", "patient", "sub"),
    *("map", "maps", "mapping", "scan", "series", "exam", "image", "images", "echo", "subject", "volunteer", "study"),
}


def _spelt_anyhow(word: str) -> str:
    """A letter such as ü may have become u, ue, _ or two bytes of another encoding."""
    return "".join(re.escape(letter) if letter.isascii() else _other_forms(letter, word) for letter in word)


def _other_forms(letter: str, word: str) -> str:
    is_latin = sum(map(str.isascii, word)) >= max(2, len(word) / 2)  # else the pattern would match any word
    plain = unicodedata.normalize("NFKD", letter)[0]
    endings = f"{plain}[e\\u0300-\\u036f]?" if plain.isascii() else "[a-z]{1,2}"
    return rf"(?:{letter}|{endings}|[_?]{{1,2}}|[^\x00-\x7f]{{1,2}})" if is_latin else letter


def _spellings_of_name(name: str) -> list[str]:
    """Each word of it alone, a long one within other text too, and the words of each of its parts run together."""
    parts = [re.findall(r"[^\W\d_]{2,}", part) for part in unicodedata.normalize("NFC", name).split("^")]
    words = [word for part in parts for word in part if word.lower() not in _NO_NAME]
    choices = [rf"(?<![^\W\d_]){_spelt_anyhow(word)}(?![^\W\d_])" for word in words]
    choices += [_spelt_anyhow(word) for word in words if len(word) > 4]
    own = [part for part in (*parts, words, words[::-1]) if len(part) > 1 and set(part) <= set(words)]
    return choices + [r"[\W_]?".join(map(_spelt_anyhow, part)) for part in own]


def _spellings_of_number(number: str) -> list[str]:
    """An ID with any punctuation, its long runs of digits without their leading zeros, and a date in any order."""
    parts = re.findall(r"[^\W_]+", number)
    whole = "".join(parts)
    if len(whole) <= 3 or parts[0].lower() in _NO_NAME - {"sub"}:
        return []
    orders = [parts]
    if date := re.fullmatch(r"((?:19|20)\d\d)([01]\d)([0-3]\d)", whole):
        year, month, day = date.groups()
        orders += [[year, month, day], [day, month, year], [month, day, year]]
    digits = [f"0*{run}" for run in re.findall(r"[1-9]\d{4,}", number)]
    return [r"[\W_]?".join(order) for order in orders] + digits


@dataclass(frozen=True)
class Redactor:
    """Hides each match of `pattern`, or nothing."""

    pattern: re.Pattern[str] | None = None
    scratch: str = ""
    """A temporary folder, whose path would mean nothing to a reader."""

    @classmethod
    def of(cls, names: Iterable[str], numbers: Iterable[str]) -> "Redactor":
        """For people's `names`, word by word, and for their IDs and dates, with any punctuation."""
        choices = [each for name in names for each in _spellings_of_name(name)]
        choices += [each for number in numbers for each in _spellings_of_number(number)]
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
