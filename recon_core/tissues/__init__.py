"""How much grey matter, white matter and CSF a spectrum holds.

`labels` says which labels are those tissues, `response` where a spectrum's signal comes from, and `fractions`
weights one by the other. `fractions.water_per_tissue_water` is the correction of Gasparovic et al. (Magn
Reson Med 55:1219, 2006).
"""
