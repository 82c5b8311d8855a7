"""Pyro: a step function as a model, and a model as a program or a distribution.

`importing` runs the stages. `methods` finds the function's trace, from `runs` that record its `sites`. `assembly` then
makes a model of it: `parents` finds what each variable reads, and `conditionals` sums the noise out. `purity`,
`randomness` and `termination` refuse a function that is no finite world.
"""
