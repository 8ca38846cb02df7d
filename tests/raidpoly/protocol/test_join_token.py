import re

import pytest

from raidpoly.errors import FormatError, NewerFormatError
from raidpoly.protocol.join_token import JoinToken

TOKEN = JoinToken(["https://one:9440", "https://two:9440"], "0123", "the-secret", "PEM\n")


def test_a_token_is_one_word_that_survives_line_breaks():
    word = TOKEN.encode()
    assert re.fullmatch(r"[\w.-]+", word)
    assert JoinToken.decode(f" {word[:40]}\r\n{word[40:]}\n") == TOKEN
    assert "the-secret" not in repr(TOKEN)


def test_every_truncation_and_typo_is_refused():
    word = TOKEN.encode()
    typos = [word[:at] + "AB"[word[at] == "A"] + word[at + 1 :] for at in range(len(word) - 1)]
    for text in [*(word[:end] for end in range(len(word))), *typos, "raidpoly1.é", "x" * 10**6]:
        with pytest.raises(FormatError, match="raidpoly node add"):
            JoinToken.decode(text)


def test_a_later_format_is_refused_by_name():
    with pytest.raises(NewerFormatError, match="format 2"):
        JoinToken.decode("raidpoly2.AAAA")
