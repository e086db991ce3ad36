"""The far field: a sum over Fourier modes, all of them or a random batch.

`modes` lists them and `plan` decides how they are summed. At each step a sampler (`stratified` or
`metropolis`) draws a batch; a summation (`direct` or `nufft`) finds its structure factors, and
then the field that they make at the atoms.
"""
