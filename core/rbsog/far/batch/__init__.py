"""The random batch, which is the paper's method.

`plan` decides how the modes are sampled, `stratified` or `metropolis` draws a step's batch, `sampled`
sums it, and `watch` follows the noise that the batches really make.
"""
