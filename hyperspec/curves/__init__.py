"""Fitted curves from stored parameters, for steps, exports and pictures alike.

It imports `kernels` and `engine`. `shapes` names the peak shapes, `peaks` rebuilds a fit,
and `normalized` what each spectrum was divided by.
"""
