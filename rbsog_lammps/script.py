"""Read an input script one command at a time, so that its runs can be intercepted.

LAMMPS still owns the variables and evaluates every expression. Only the commands that choose the
next command are carried out here, because LAMMPS would run that one without telling us.
"""

import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from rbsog.hosting import together

_QUOTED = r'""".*?"""|".*?"|\'.*?\''
_ANSWER = "rbsog_answer"


class Script:
    """Hands each ordinary command to `perform`, as a line without its comment."""

    def __init__(self, lmp: Any, comm: Any, perform: Callable[[str], None]) -> None:
        self._lmp, self._comm, self._perform = lmp, comm, perform
        self._open: list[_Source] = []
        self._skip_jump = False

    def file(self, path: Any) -> None:
        self.text(self._read(path))

    def text(self, text: str) -> None:
        self._follow(_Source(text))

    def command(self, line: str) -> None:
        line = without_comment(line)
        if "$" in name_of(line):
            line = expanded(self._lmp, line)
        if (name := name_of(line)) in ("if", "include", "jump", "next", "partition"):
            getattr(self, f"_{name}")(*words_of(expanded(self._lmp, line))[1:])
        elif name:
            self._perform(line)

    def _follow(self, source: "_Source") -> None:
        self._open.append(source)
        try:
            while (line := next(self._open[-1].lines, None)) is not None:
                self.command(line)
        finally:
            self._open.pop()

    def _read(self, path: Any) -> str:
        with together(self._comm):
            text = Path(path).read_text("utf-8", "replace") if self._comm.rank == 0 else None
        return self._comm.bcast(text)

    def _include(self, *words: str) -> None:
        _expect(len(words) == 1, "include FILE")
        self.file(expanded(self._lmp, words[0]))

    def _next(self, *names: str) -> None:
        self._perform(" ".join(["next", *names]))
        self._skip_jump |= not self._lmp.has_id("variable", names[0])  # it ran out of values

    def _jump(self, *words: str) -> None:
        _expect(len(words) in (1, 2), "jump FILE [LABEL]")
        if self._skip_jump:
            self._skip_jump = False
            return
        if words[0] == "SELF" and not self._open:
            raise ValueError("jump SELF needs a script: use lmp.file or lmp.commands_string")
        source = _Source(self._open[-1].text if words[0] == "SELF" else self._read(words[0]))
        labels = (words_of(without_comment(line)) for line in source.lines)
        if words[1:] and ["label", words[1]] not in labels:
            raise ValueError(f"there is no `label {words[1]}` in {words[0]} to jump to")
        if self._open:
            self._open[-1] = source
        else:
            self._follow(source)

    def _if(self, *words: str) -> None:
        _expect(len(words) > 2 and words[1] == "then", 'if CONDITION then "COMMAND" ...')
        branches: list[list[str]] = [[words[0]]]
        for word in words[2:]:
            if word in ("elif", "else"):
                branches.append(["1"] if word == "else" else [])
            else:
                branches[-1].append(word)
        _expect(all(len(branch) > 1 for branch in branches), "a command in each branch of `if`")
        for condition, *commands in branches:
            if self._carries_out(f'if {quoted(condition)} then "{{}}"'):
                for command in commands:
                    self.command(command)
                return

    def _partition(self, *words: str) -> None:
        _expect(len(words) > 2, "partition yes|no N COMMAND")
        if self._carries_out(f"partition {words[0]} {words[1]} {{}}"):
            self.command(" ".join(map(quoted, words[2:])))

    def _carries_out(self, template: str) -> bool:
        """Whether LAMMPS carries out a command that stands at the template's last braces."""
        before, _, after = template.rpartition("{}")
        self._perform(f"{before}variable {_ANSWER} string yes{after}")
        if answer := self._lmp.has_id("variable", _ANSWER):
            self._perform(f"variable {_ANSWER} delete")
        return answer


class _Source:
    def __init__(self, text: str) -> None:
        self.text, self.lines = text, _whole_lines(text)


def _whole_lines(text: str) -> Iterator[str]:
    """A command goes on after a final & and within triple quotes."""
    pending = ""
    for line in text.splitlines():
        pending += line
        if pending.rstrip().endswith("&"):
            pending = pending.rstrip()[:-1]
        elif pending.count('"""') % 2:
            pending += "\n"
        else:
            yield pending
            pending = ""
    yield pending


def without_comment(line: str) -> str:
    return re.sub(f"({_QUOTED})|#.*", lambda found: found[1] or "", line, flags=re.DOTALL).strip()


def name_of(line: str) -> str:
    return "".join(line.split(maxsplit=1)[:1])


def expanded(lmp: Any, line: str) -> str:
    """With the values of its variables. Do it once: an expression may draw a random number."""
    return (lmp.expand(line) or "") if "$" in line else line


def words_of(line: str) -> list[str]:
    return [
        enclosed[3:-3] if enclosed.startswith('"""') else enclosed[1:-1] or bare
        for enclosed, bare in re.findall(rf"({_QUOTED})|(\S+)", line, re.DOTALL)
    ]


def quoted(word: str) -> str:
    if re.fullmatch(r"[^\s\"'#$]+", word):
        return word
    mark = next((mark for mark in "\"'" if mark not in word), '"""')
    return mark + word + mark


def _expect(sound: bool, form: str) -> None:
    if not sound:
        raise ValueError(f"the script has a malformed command: expected {form}")
