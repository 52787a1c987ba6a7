"""One hard phantom for every method, made from the tissue labels of any head.

`anatomy` cuts the slab and draws the regions, `spectra` has the signals, `head` joins them with the fields,
and `scanner` scans the result with each encoding.
"""
