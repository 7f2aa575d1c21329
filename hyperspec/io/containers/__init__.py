"""Checked access to what formats are stored in: HDF5, OLE2, MATLAB, XML and plain bytes.

It imports `text`, `archives` and `sniffing`, and knows no format.
"""
