"""Names and numbers, as people spell them in folders and descriptions."""

import unicodedata

import pytest

from perk_cli.runtime.privacy import Redactor

REDACT = Redactor.of(["Müller^Jürgen", "van der Berg^Anna", "山田^太郎"], ["0004711833", "19600102"])


@pytest.mark.parametrize(
    "text",
    [
        *("Mueller_Juergen", "MULLER_JURGEN", "M_ller_J_rgen", "MÃ¼ller", unicodedata.normalize("NFD", "Müller")),
        *("vanderBerg", "山田", "4711833", "02.01.1960", "1960-01-02"),
    ],
)
def test_other_spellings_are_hidden(text):
    assert not REDACT(text).replace("xxx", "").strip("_")


def test_other_words_stay():
    text = "exam1_spgr_series3 at 15 ms, a smaller multi-echo scan in 2024"
    assert REDACT(text) == text
