"""The order of work. The `driver` keeps what outlives a step, `recording` writes a step down as a
program of stages, and `expiry` is where that program finds out that it no longer holds."""
