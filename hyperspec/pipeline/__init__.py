"""Recipes, and running them from an input to an output, for one input or for many.

It imports `steps`, `io` and all below them. Start reading at `running`, which joins a `recipe` to a claimed
output. `batch` does that for each of its `inputs`, and writes their `summary`.
"""
