"""The far field: the smooth part of 1/r, a sum of Gaussians, which is summed over Fourier modes.

`plan` chooses a method, called a `way`. One process takes the FFT of `mesh.whole` or, in a small
cell, the `direct` sum. Many ranks put the narrow Gaussians on `levels`, and share the modes of the
wide ones in a `modesum`. The paper's random `batch` is a sample of those modes.
"""
