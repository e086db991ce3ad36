"""The arguments of LAMMPS's `run` command."""

from typing import NamedTuple

from rbsog_lammps.script import quoted


class Run(NamedTuple):
    steps: int
    start: int  # of what ramps, such as a temperature
    stop: int
    post: str
    every: int
    commands: list[str]

    @classmethod
    def of(cls, words: list[str], now: int) -> "Run":
        """`pre no` is dropped: LAMMPS must set up again whenever its work is handed over."""
        try:
            steps, rest, options = int(words[0]), words[1:], {}
            while rest and rest[0] != "every":
                if rest[0] == "upto":
                    steps, rest = steps - now, rest[1:]
                elif rest[0] in ("start", "stop", "pre", "post"):
                    options[rest[0]], rest = rest[1], rest[2:]
                else:
                    raise ValueError(rest[0])
            every, commands = (int(rest[1]), [rest[2], *rest[3:]]) if rest else (0, [])
            if steps < 0 or (rest and every <= 0):
                raise ValueError(steps)
            start, stop = int(options.get("start", now)), int(options.get("stop", now + steps))
        except (IndexError, ValueError):
            raise ValueError(
                f"cannot read `run {' '.join(map(quoted, words))}`: expected run N [upto] "
                "[start N] [stop N] [pre yes|no] [post yes|no] [every N COMMAND ...]"
            ) from None
        commands = [command for command in commands if command != "NULL"]
        return cls(steps, start, stop, options.get("post", "yes"), every, commands)

    def stretches(self) -> list["Run"]:
        """The runs after each of which the `commands` are due."""
        if not self.commands or self.steps <= self.every:
            return [self]
        whole, rest = divmod(self.steps - 1, self.every)
        return [self._replace(steps=self.every)] * whole + [self._replace(steps=rest + 1)]

    def __str__(self) -> str:
        return f"run {self.steps} start {self.start} stop {self.stop} post {self.post}"
