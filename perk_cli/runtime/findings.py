"""What a check found, and its words as one command should say them."""

import re
from collections.abc import Collection
from dataclasses import dataclass

from perk_cli.runtime.catalogue import CATALOGUE
from perk_cli.runtime.errors import PerkError

_FLAG = re.compile(r"(?<![\w/.-])--[a-z][a-z0-9-]*")
_SENTENCE_END = re.compile(r"(?<=\.) (?=[A-Z\[])")


@dataclass(frozen=True)
class Finding:
    """`message` names the files and the cause. `code` and `level` are those of the catalogue."""

    code: str
    level: str
    message: str
    remedy: str

    @property
    def text(self) -> str:
        """The cause and the remedy as one paragraph."""
        return f"{self.message} {self.remedy}".rstrip()


def finding(code: str, message: str, remedy: str | None = None) -> Finding:
    """A finding of the catalogue's kind `code`, with the catalogue's remedy unless a more exact one is given."""
    entry = CATALOGUE[code]
    return Finding(code, entry.level, message, entry.remedy if remedy is None else remedy)


def flags_in(sentence: str) -> set[str]:
    """The flags that a sentence asks the running command for. Those after "perk COMMAND" are that command's."""
    own = re.split(r"\bperk (?:init|train|estimate|kappa|simulate|map)\b", sentence)[0]
    return set(_FLAG.findall(own))


def tailored(text: str, flags: Collection[str] | None, keep: int = 1) -> str:
    """`text` without the sentences that ask for a flag outside `flags`. The first `keep` always stay.

    >>> tailored("a.json: broken. Mend it. Or pass --ignore-sidecars.", {"--out"})
    'a.json: broken. Mend it.'
    """
    if flags is None:
        return text
    sentences = _SENTENCE_END.split(text)
    possible = [sentence for sentence in sentences[keep:] if flags_in(sentence) <= set(flags)]
    return " ".join(sentences[:keep] + possible)


def refusal(code: str, message: str) -> PerkError:
    """The exception for a finding whose level is error."""
    return PerkError(f"{finding(code, message).text} [{code}]")
