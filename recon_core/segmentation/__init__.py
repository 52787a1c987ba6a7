"""Brain, scalp and tissues from a T1-weighted image of a head, by intensity and shape alone.

`head.segment_head` is the whole of it. On the coarse grid of `lattice` it finds the `skin`, then the coil's
`shading` and the `brain` in turn, by `flooding`, and adds `lesions`. `checks` refuses what is no T1-weighted
head, and `matter` divides the brain into tissues.
"""
