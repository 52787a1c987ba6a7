"""RAPID-SI (Bhaduri et al., PLoS ONE 13:e0207015, 2018). `pipeline` has both solvers.

`order` says when each line of k-space is sampled, and `model` scales the data. `poles` finds the lines of the
reference FID (Eqs. 8 and 9), and `published` fits their amplitudes to each partition (Eqs. 10 and 11).

`joint` is not in the paper. It solves a `system` by `columns` of voxels, with the `turns` of a `field` map
and the `eddy` currents, a `prior` on the maps and an allowance for the model's `misfit`. Its `lines` come
from the reference at first, and then from the tissue's `mean` FID.

`noise`, `verdict` and `doubts` say how far a result can be trusted.
"""
