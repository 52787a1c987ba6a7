"""Brain, scalp and tissues from a T1-weighted image of a head, by intensity and shape alone.

`head.segment_head` is the whole of it. It works on the coarse grid of `lattice`, divides by the coil's
`shading`, finds the `brain`, and refuses what `checks` does not take for a T1-weighted head.
"""
