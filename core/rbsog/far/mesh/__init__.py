"""Sums on a mesh. Charges are spread through a `window` onto a `patch` of the grid, and the patch is
`convolve`d with the Gaussians: on the `whole` grid, or on a `local` box with the wide ones left out.
"""
