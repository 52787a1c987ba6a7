"""The stages of a reconstruction, in the order of the data: placing, preparing, methods, spectral, quantify.

`chain` runs them. Masks and maps are declared in `chain.inputs`.
"""
