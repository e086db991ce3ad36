"""The random batch, which is the paper's method.

`plan` decides how the modes are sampled, a `stratified` or a `metropolis` sampler draws each step's
batch, and `noise` follows the noise that the batches really make. `far.modesum` sums them.
"""
