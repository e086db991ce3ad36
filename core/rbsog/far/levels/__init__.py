"""Each narrow Gaussian on a grid of its own, so that ranks need no FFT. See docs/method.md.

`hierarchy` sorts the Gaussians into levels, `bricks` divides the grid among the ranks, and
`transfer` moves blocks between them, such as a `level`'s `halos`. A level is convolved with a compact
`stencil`: axis by axis if the cell is `rectangular`, and through a box's own waves if it is `tilted`.
`levels` puts that together.
"""
