"""RAPID-SI (Bhaduri et al., PLoS ONE 13:e0207015, 2018).

`poles` finds the lines of the reference FID (Eqs. 8 and 9). `pipeline.published` fits their amplitudes to
each partition (Eqs. 10 and 11). `joint` solves with a `field` map instead, by `columns` of voxels; it is not
in the paper. Both start from the scaled data and priors of `model`, and `verdict` judges their fit.
"""
