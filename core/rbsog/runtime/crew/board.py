"""How a crew's threads agree, in compiled code, through a board of words.

The caller, hand 0, posts a stage and joins in. Every hand claims its own share first, whose data
its cache holds, and then any that is left. So nobody waits for a thread that has not woken.
"""

from rbsog.runtime.compiler import inline, kernel
from rbsog.runtime.crew.machine import (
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
from rbsog.runtime.crew.tasks import call

MOST_SHARES = 1024
LINE = 128  # bytes, so that words that different hands write never share a cache line
# Offsets in bytes. A stage is its serial number times _SERIAL, plus its number of shares.
_STAGE, _JOBS, HANDS, _MOOD, _BUSY = range(0, 40, 8)
_DONE, _FAILED = LINE, LINE + 8
_CLAIM, _ASLEEP, LOCK = range(2 * LINE, 2 * LINE + 24, 8)  # and a line on, for each share or hand
SIZE = (2 + MOST_SHARES) * LINE
_SERIAL = 2 * MOST_SHARES

# A row for each job of a program. Its last word says whether a stage ends with it, and of which kind.
_JOB, _CONDITION, _CLOCK, _ENDS, ROW = range(0, 40, 8)
CONTINUES, PARALLEL, SERIAL = range(3)

ALERT, RESTING, LEAVING = range(3)  # the moods
TAKEN = -1
_PAUSES = 100  # before a waiting hand offers its core to other threads
_PATIENCE = 1_000_000  # nanoseconds between stages, after which a hand sleeps unasked


@kernel
def lead(board: int, first: int, last: int, shares: int, stop: int) -> int:
    """Run the stages whose rows lie between two addresses, until the word at `stop` is set.

    Return the address of the row that comes next, minus that of a row whose job raised, or TAKEN if
    another caller leads. With one share, the `board` is zero.
    """
    if board:
        if exchange_if(board + _BUSY, 0, 1):
            return TAKEN
        exchange_if(board + _MOOD, RESTING, ALERT)
    row, failed = first, 0
    while row < last and not failed and not peek(stop):
        end, wanted = stage_at(row)
        if shares == 1 or is_serial(end):
            failed = do_share(row, 0, 1)
        elif wanted:
            failed = _fork(board, row, shares)
        row = end + ROW
    if board:
        exchange(board + _BUSY, 0)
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
    return peek(last_row + _ENDS) == SERIAL


@inline
def _fork(board: int, row: int, shares: int) -> int:
    """Post a stage, join in, and wait for all its shares."""
    exchange(board + _JOBS, row)
    exchange(board + _DONE, 0)
    stage = (peek(board + _STAGE) // _SERIAL + 1) * _SERIAL + shares
    exchange(board + _STAGE, stage)
    _rouse(board, 0)
    _work(board, 0, stage)
    waited = 0
    while peek(board + _DONE) < shares:
        waited = _wait(waited)
    return exchange(board + _FAILED, 0)


@inline
def do_share(row: int, number: int, total: int) -> int:
    """Do one share of each job of a stage. Return the row of a job that raised, or 0.

    The first share's time is added to each job's clock.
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
def serve(board: int, hand: int) -> None:
    """A worker's whole life. It never takes the GIL."""
    seen, waited, since = 0, 0, nanoseconds()
    while peek(board + _MOOD) != LEAVING:
        stage = peek(board + _STAGE)
        wanted = hand < stage % _SERIAL
        if wanted and stage != seen:
            _rouse(board, hand)
            _work(board, hand, stage)
            seen, waited, since = stage, 0, nanoseconds()
        elif waited < _PAUSES:
            waited = _wait(waited)
        elif wanted and peek(board + _BUSY):
            waited, since = _wait(waited), nanoseconds()
        elif wanted and peek(board + _MOOD) == ALERT and nanoseconds() - since < _PATIENCE:
            waited = _wait(waited)
        else:
            _sleep(board, hand)
            _rouse(board, hand)
            waited, since = 0, nanoseconds()


@kernel
def set_mood(board: int, mood: int) -> None:
    if mood == LEAVING:
        exchange(board + _MOOD, mood)
        for hand in range(1, peek(board + HANDS)):
            _wake(board, hand)
    elif exchange_if(board + _MOOD, ALERT + RESTING - mood, mood) == RESTING and mood == ALERT:
        _rouse(board, 0)


@inline
def _work(board: int, hand: int, stage: int) -> None:
    """A hand that is late finds every share of its stage claimed, and so touches no other's jobs."""
    shares = stage % _SERIAL
    first = hand * shares // min(shares, peek(board + HANDS))
    for turn in range(shares):
        share = (first + turn) % shares
        claim = board + _CLAIM + share * LINE
        last = peek(claim)
        if last < stage and exchange_if(claim, last, stage) == last:
            failed = do_share(peek(board + _JOBS), share, shares)
            if failed:
                exchange(board + _FAILED, failed)
            add(board + _DONE, 1)


@inline
def _wait(waited: int) -> int:
    """Spinning alone would be many times slower than one thread when cores are short."""
    if waited < _PAUSES:
        pause()
    else:
        give_way()
    return waited + 1


@inline
def _sleep(board: int, hand: int) -> None:
    """A call that comes just before this is missed. That costs the hand one stage, no more."""
    asleep = board + _ASLEEP + hand * LINE
    exchange(asleep, 1)
    if add(board + _MOOD, 0) != LEAVING or not exchange(asleep, 0):
        acquire(peek(board + LOCK + hand * LINE), 1)


@inline
def _rouse(board: int, hand: int) -> None:
    """Hands wake each other as a tree, since each wake-up is a system call."""
    hands = min(peek(board + HANDS), peek(board + _STAGE) % _SERIAL)
    for other in range(2 * hand + 1, min(2 * hand + 3, hands)):
        if peek(board + _ASLEEP + other * LINE):
            _wake(board, other)


@inline
def _wake(board: int, hand: int) -> None:
    if exchange(board + _ASLEEP + hand * LINE, 0):
        release(peek(board + LOCK + hand * LINE))
