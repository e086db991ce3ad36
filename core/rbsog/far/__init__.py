"""The far field: a sum of Gaussians, in Fourier space.

`field` follows the `route` that costs least. The `exact` sum takes every mode, on a `mesh` or, in a
small cell, `direct`ly. The `sampled` sum lists the `modes`, makes a `plan`, and at each step draws
a batch from a sampler (`stratified` or `metropolis`). It sums the batch directly, or leaves the
narrow Gaussians to a mesh and only the wide ones to the batch.
"""
