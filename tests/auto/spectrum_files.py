import numpy as np

from hyperspec.model import axis_values


def write_columns(path, x, y, header=""):
    np.savetxt(path, np.c_[x, y], "%.8g", ",", header=header, comments="")


def write_text(path, ds, header=""):
    write_columns(path, axis_values(ds), ds.signal.values, header)
