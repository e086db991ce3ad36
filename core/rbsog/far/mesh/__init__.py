"""Sums on a mesh. Charges are spread through a `window` onto a rank's `patch` of the grid.

In one process, `whole` then `convolve`s the whole grid with the Gaussians by FFT. With many ranks,
or with a `batch_cutoff`, `harmonics` finds selected modes from the patch and leaves the narrow
Gaussians to `far.levels`.
"""
