"""One spectrum for each compartment of a mask. Equations: Zhang et al., J Magn Reson 237:125 (2013).

`slam.solve_slam`       SLAM, ρ = (E b)⁺ s: Eq. 6, and Eq. 11 with inhomogeneity
`slam.solve_slam_star`  SLAM*, ρ = b⁺ E⁺ s: Eq. 7, and Eq. 12 with inhomogeneity
`masks`, `layouts`      b, from a label volume
`slim`                  SLIM's finer b: Eq. 9 of Tyler et al., NMR Biomed 36:e4950 (2023)
`model`, `slab`         apply the solution to a slab's frames and channels
`agreement`             whether the mask fits the object in a coarse image
`response`              leakage (Eqs. 8, 9 and A3) and noise (Eqs. C2 to C4) of a solved slab
"""
