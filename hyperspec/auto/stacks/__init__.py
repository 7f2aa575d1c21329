"""The recipe for an X-ray microscope stack, with no settings. Start reading at `suggestion`.

`survey` makes a small copy of the stack, and `beam` gets that to absorbance, by its `empty_area` if need be.
`windows` reads the edge from it, `mask` where its sample is, and `bands` its chemistry.
"""
