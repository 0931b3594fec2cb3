"""Messages and `--help` use the field's usual words, which a user can search for."""

import ast
import re

import pytest

from rppg_jax.cli.main import command_targets
from tests.support.docs import ROOT

PACKAGES = ("rppg_jax", "data_tools", "recorder", "experiments")
USUAL_WORDS = {
    r"mend(s|ed)?": "fix",
    r"doubted|in doubt": "unreliable",
    r"rivals?": "alternative",
    r"cannot (be told|tell)": "cannot determine",
    r"go(es|ing)? on": "resume, continue",
    r"(already in|out of) step": "aligned, out of sync",
    r"(wave's|of) deviation": "standard deviation",
    r"(pulse|the) waves?": "waveform",
    r"past the limits?": "exceeds the limit",
    r"(does|do) not go with": "cannot be combined with",
}


def unusual_words(text):
    plain = " ".join(text.replace("│", " ").split())
    return [
        f"'{found[0]}' (write: {usual})"
        for pattern, usual in USUAL_WORDS.items()
        if (found := re.search(rf"\b({pattern})\b", plain, re.IGNORECASE))
    ]


def string_literals(source):
    """Those of several words, without the docstrings."""
    nodes = list(ast.walk(ast.parse(source)))
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    return [
        node
        for node in nodes
        if isinstance(node, ast.Constant) and node not in docstrings
        if isinstance(node.value, str) and " " in node.value
    ]


def test_a_word_is_found_in_an_f_string_but_not_in_a_name():
    literals = string_literals('f"{mend}: recommended"; x = f"{path}: mend it; {mend}"')
    assert [word for each in literals for word in unusual_words(each.value)] == [
        "'mend' (write: fix)"
    ]


def test_messages_use_the_usual_words():
    paths = [path for package in PACKAGES for path in sorted((ROOT / package).rglob("*.py"))]
    found = [
        f"{path.relative_to(ROOT)}:{literal.lineno}: {word}"
        for path in paths
        for literal in string_literals(path.read_text(encoding="utf-8"))
        for word in unusual_words(literal.value)
    ]
    assert not found, "\n".join(found)


@pytest.mark.parametrize("name", command_targets())
def test_help_uses_the_usual_words(name, rppg, capsys):
    with pytest.raises(SystemExit, match="0"):
        rppg(name, "--help")
    assert unusual_words(capsys.readouterr().out) == []
