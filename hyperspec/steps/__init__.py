"""The steps: functions from a labelled dataset to a labelled dataset, in a package for each subject.

A subject imports `common`, `io`, `curves` and `kernels`, the names in `engine` and `store` themselves, and
of another subject only the steps in that one's `__init__`. `registry` says what a step is, and `arguments`
checks its call. `hyperspec/__init__.pyi` lists every step, so that a run loads only those that it uses.
"""
