"""Examples taken straight from the docs, so that what is printed there is what is tested."""

import re
import shlex
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
MANUAL = sorted(path.relative_to(ROOT).as_posix() for path in (ROOT / "docs").rglob("*.md"))


class Block(NamedTuple):
    language: str
    code: str
    excused: bool  # By `<!-- not run: REASON -->` on the line above.

    @property
    def commands(self) -> list[list[str]]:
        lines = self.code.replace("\\\n", "").splitlines() if self.language == "sh" else []
        return [words for line in lines if (words := shlex.split(line, comments=True))]

    @property
    def is_run(self) -> bool:
        """Python is run, and so is a shell block of `rppg` commands or experiments' plans alone."""
        ours = [words[0] == "rppg" or _is_plan(words) for words in self.commands]
        return not self.excused and (self.language == "python" or (bool(ours) and all(ours)))


def _is_plan(words: list[str]) -> bool:
    return words[:2] == ["python", "-m"] and "--plan" in words


def blocks(page: str) -> list[Block]:
    text = (ROOT / page).read_text(encoding="utf-8")
    pattern = r"^(<!-- not run: [^\n]+ -->\n+)?```(\w*)\n(.*?)^```"
    found = re.findall(pattern, text, re.MULTILINE | re.DOTALL)
    return [Block(language, code, bool(excuse)) for excuse, language, code in found]


def code_blocks(page: str, language: str) -> list[str]:
    return [block.code for block in blocks(page) if block.language == language]


def save_examples(page: str, folder: Path) -> None:
    """Write each Python block that opens with `# name.py` to that file."""
    for block in code_blocks(page, "python"):
        if named := re.match(r"# (\w+\.py)\n", block):
            (folder / named[1]).write_text(block, encoding="utf-8")


def rppg_commands(page: str) -> list[list[str]]:
    return [words[1:] for block in blocks(page) for words in block.commands if words[0] == "rppg"]
