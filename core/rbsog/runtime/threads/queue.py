"""The work queue of a thread pool: a block of atomic words that compiled code polls.

The caller, thread 0, posts a stage and joins in. Every thread claims its own chunk first, whose
data its cache holds, and then any that is left. So nobody waits for a thread that has not woken.
"""

from rbsog.runtime.compiler import inline, kernel
from rbsog.runtime.threads.machine import (
    acquire,
    add,
    exchange,
    exchange_if,
    give_way,
    nanoseconds,
    pause,
    peek,
    release,
)
from rbsog.runtime.threads.tasks import call

MOST_CHUNKS = 1024
LINE = 128  # bytes, so that words that different threads write never share a cache line
# Offsets in bytes. A stage is its serial number times _SERIAL, plus its number of chunks.
_STAGE, _JOBS, THREADS, _MODE, _BUSY = range(0, 40, 8)
_DONE, _FAILED = LINE, LINE + 8
_CLAIM, _ASLEEP, LOCK = range(2 * LINE, 2 * LINE + 24, 8)  # and a line on, for each chunk or thread
SIZE = (2 + MOST_CHUNKS) * LINE
_SERIAL = 2 * MOST_CHUNKS

# A row for each job of a program. Its last word says which kind of stage ends with it, if any.
_JOB, _CONDITION, _CLOCK, _ENDS, ROW = range(0, 40, 8)
CONTINUES, PARALLEL, SERIAL = range(3)

ALERT, RESTING, LEAVING = range(3)  # the modes
TAKEN = -1
_PAUSES = 100  # before a waiting thread offers its core to other threads
_PATIENCE = 1_000_000  # nanoseconds between stages, after which a thread sleeps unasked


@kernel
def lead(queue: int, first: int, last: int, chunks: int, stop: int) -> int:
    """Run a program's stages, from the row at address `first` to `last`, until `stop` is set.

    `queue` and `stop` are addresses too, and `queue` is zero if there is one chunk. Return the
    address of the next row; or the negated address of a row whose job raised; or TAKEN if another
    caller is using this pool.
    """
    if queue:
        if exchange_if(queue + _BUSY, 0, 1):
            return TAKEN
        exchange_if(queue + _MODE, RESTING, ALERT)
    row, failed = first, 0
    while row < last and not failed and not peek(stop):
        end, wanted = stage_at(row)
        if chunks == 1 or is_serial(end):
            failed = do_chunk(row, 0, 1)
        elif wanted:
            failed = _fork(queue, row, chunks)
        row = end + ROW
    if queue:
        exchange(queue + _BUSY, 0)
    return -failed if failed else row


@inline
def stage_at(row: int) -> tuple[int, bool]:
    """The last row of the stage that starts here, and whether any of its jobs is wanted."""
    wanted = _is_wanted(row)
    while peek(row + _ENDS) == CONTINUES:
        row += ROW
        wanted |= _is_wanted(row)
    return row, wanted


@inline
def is_serial(last_row: int) -> bool:
    """Whether the stage that ends with this row is for the calling thread alone."""
    return peek(last_row + _ENDS) == SERIAL


@inline
def _fork(queue: int, row: int, chunks: int) -> int:
    """Post a stage, join in, and wait for all its chunks."""
    exchange(queue + _JOBS, row)
    exchange(queue + _DONE, 0)
    stage = (peek(queue + _STAGE) // _SERIAL + 1) * _SERIAL + chunks
    exchange(queue + _STAGE, stage)
    _rouse(queue, 0)
    _work(queue, 0, stage)
    waited = 0
    while peek(queue + _DONE) < chunks:
        waited = _wait(waited)
    return exchange(queue + _FAILED, 0)


@inline
def do_chunk(row: int, number: int, total: int) -> int:
    """Do one chunk of each job of a stage. Return the row of a job that raised, or 0.

    The first chunk's time is added to each job's clock.
    """
    now = 0 if number else nanoseconds()
    while True:
        if _is_wanted(row):
            if call(peek(row + _JOB), number, total):
                return row
            if not number:
                before, now = now, nanoseconds()
                if peek(row + _CLOCK):
                    add(peek(row + _CLOCK), now - before)
        if peek(row + _ENDS) != CONTINUES:
            return 0
        row += ROW


@inline
def _is_wanted(row: int) -> bool:
    return not peek(row + _CONDITION) or peek(peek(row + _CONDITION)) != 0


@kernel
def serve(queue: int, thread: int) -> None:
    """A worker's main loop, without the GIL: do chunks, spin or sleep until told to leave."""
    seen, waited, since = 0, 0, nanoseconds()
    while peek(queue + _MODE) != LEAVING:
        stage = peek(queue + _STAGE)
        wanted = thread < stage % _SERIAL
        if wanted and stage != seen:
            _rouse(queue, thread)
            _work(queue, thread, stage)
            seen, waited, since = stage, 0, nanoseconds()
        elif waited < _PAUSES:
            waited = _wait(waited)
        elif wanted and peek(queue + _BUSY):
            waited, since = _wait(waited), nanoseconds()
        elif wanted and peek(queue + _MODE) == ALERT and nanoseconds() - since < _PATIENCE:
            waited = _wait(waited)
        else:
            _sleep(queue, thread)
            _rouse(queue, thread)
            waited, since = 0, nanoseconds()


@kernel
def set_mode(queue: int, mode: int) -> None:
    """Tell the workers to spin between stages (ALERT), to sleep (RESTING) or to exit (LEAVING)."""
    if mode == LEAVING:
        exchange(queue + _MODE, mode)
        for thread in range(1, peek(queue + THREADS)):
            _wake(queue, thread)
    elif exchange_if(queue + _MODE, ALERT + RESTING - mode, mode) == RESTING and mode == ALERT:
        _rouse(queue, 0)


@inline
def _work(queue: int, thread: int, stage: int) -> None:
    """Claim and do the chunks of a stage that are still free, starting with the thread's own.

    A thread that is late finds them all claimed, and so never touches a later stage's jobs.
    """
    chunks = stage % _SERIAL
    first = thread * chunks // min(chunks, peek(queue + THREADS))
    for turn in range(chunks):
        chunk = (first + turn) % chunks
        claim = queue + _CLAIM + chunk * LINE
        last = peek(claim)
        if last < stage and exchange_if(claim, last, stage) == last:
            failed = do_chunk(peek(queue + _JOBS), chunk, chunks)
            if failed:
                exchange(queue + _FAILED, failed)
            add(queue + _DONE, 1)


@inline
def _wait(waited: int) -> int:
    """Spin once or, after a while, yield the core. Spinning alone is slow when cores are short."""
    if waited < _PAUSES:
        pause()
    else:
        give_way()
    return waited + 1


@inline
def _sleep(queue: int, thread: int) -> None:
    """Sleep until woken. A wake-up just before this is missed, which costs one stage at most."""
    asleep = queue + _ASLEEP + thread * LINE
    exchange(asleep, 1)
    if add(queue + _MODE, 0) != LEAVING or not exchange(asleep, 0):
        acquire(peek(queue + LOCK + thread * LINE), 1)


@inline
def _rouse(queue: int, thread: int) -> None:
    """Wake this thread's two children in a binary tree, since each wake-up is a system call."""
    threads = min(peek(queue + THREADS), peek(queue + _STAGE) % _SERIAL)
    for other in range(2 * thread + 1, min(2 * thread + 3, threads)):
        if peek(queue + _ASLEEP + other * LINE):
            _wake(queue, other)


@inline
def _wake(queue: int, thread: int) -> None:
    if exchange(queue + _ASLEEP + thread * LINE, 0):
        release(peek(queue + LOCK + thread * LINE))
