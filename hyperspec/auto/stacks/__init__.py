"""The recipe for an X-ray microscope stack, with no settings. Start reading at `suggestion`.

`beam` gets a small copy of the stack to absorbance, `windows` reads the edge from it, and `bands`
its chemistry.
"""
