"""Text as instruments, Windows and spreadsheets write it: encodings, cells, numbers and dates.

It imports no other part of `io`, and knows no format. Start reading at `decoding`. `numbers` says what a
cell means, `rows` parses tables of spectra, and `small_tables` those that people type.
"""
