"""Image-space NIfTI-MRS (Clarke et al., Magn Reson Med 88:2358, 2022)."""
