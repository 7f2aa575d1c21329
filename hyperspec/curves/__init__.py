"""Fitted curves from stored parameters, for steps, exports and pictures alike.

It imports `kernels` and `engine`. `shapes` names the peak shapes, and `peaks` rebuilds a fit.
"""
