"""The near field: every pair within a cutoff.

The `layout` says which `passes` there are: one for all terms, or a short one for Coulomb and
another for the atoms that have Lennard-Jones. A pass sorts its atoms into `clusters` of one SIMD
vector's width. `search` builds the outer list, of pairs of clusters, which lasts for tens of steps.
`prune` makes the inner list from it, of the clusters that each atom reaches, which lasts for a few.
`pair_loop` sums over that, and `special` corrects the excluded and special pairs. Within a pass the
unit of length is its cutoff.
"""
