"""The one way in which work is shared among threads.

A `task` is a kernel that does one `Share` of some work. Calling it binds its arguments and gives a
`Job`. `run` takes a stage, which is a list of jobs: each share does its part of every job in turn,
and the stage ends when all shares have. A share, not a thread, owns its buffers, so the result does
not depend on who ran what.

Work of several stages is a `Strand`: a generator that yields them. `weave` merges the stages of
strands that do not depend on each other, so that they wait for the threads together.
"""

from rbsog.runtime.crew.strands import Strand, complete, timed, weave
from rbsog.runtime.crew.tasks import Job, Kept, Share, task
from rbsog.runtime.crew.workers import rest, run, wake

__all__ = [
    "Job",
    "Kept",
    "Share",
    "Strand",
    "complete",
    "rest",
    "run",
    "task",
    "timed",
    "wake",
    "weave",
]
