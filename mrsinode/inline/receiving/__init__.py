"""From a received DICOM object to its examination's gallery.

`reception` files each object in the inbox, by what its `envelope` says. The `dispatcher` hands the inbox's
work to a `worker` process, whose `jobs` are the `assembly` of series and the proposal of masks.
"""
