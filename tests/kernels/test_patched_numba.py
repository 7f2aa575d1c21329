"""The private parts of Numba that we rely on. `make test-lowest` runs this on the lowest release too."""

import numba
import numpy as np
import pybaselines
import pytest
import xarray as xr
from llvmlite.binding import Linkage
from numba.core.caching import NullCache

import hyperspec
from hyperspec.kernels import jit


def test_a_kernel_gets_private_copies_of_its_callees():
    @numba.njit
    def triangle(n):  # recursion keeps it from being inlined
        return 0.0 if n < 1 else n + triangle(n - 1) * triangle(0) + triangle(n - 1)

    def twice(n):
        return 2 * triangle(n)

    def shared_callees(compiled):
        assert compiled(4) == 20
        (overload,) = compiled.overloads.values()
        functions = overload.library._final_module.functions
        return [f.name for f in functions if "triangle" in f.name and f.linkage == Linkage.linkonce_odr]

    assert shared_callees(numba.njit(twice))
    assert not shared_callees(numba.njit(twice, pipeline_class=jit._SelfContained))


def test_the_arithmetic_of_a_kernel_does_not_depend_on_what_was_compiled_before():
    def square(x):
        return x**2

    def is_reordered(compiled):
        assert compiled(3.0) == 9
        (code,) = compiled.inspect_llvm().values()
        return "fmul reassoc" in code

    def fresh(decorator):
        compiled = decorator(square)
        compiled._cache = NullCache()
        return compiled

    kinds = [jit.kernel, jit.vector_kernel, jit.kernel]
    assert [is_reordered(fresh(decorator)) for decorator in kinds] == [False, True, False]

    exact = fresh(jit.kernel)
    assert numba.njit(lambda x: exact(x), fastmath=True)(3.0) == 9
    assert not is_reordered(exact)


def test_an_inner_kernel_has_no_reference_counts():
    total = jit.inner_kernel(lambda values: values[0] + values[1])
    assert numba.njit(lambda values: total(values))(np.ones(2)) == 2

    allocate = jit.inner_kernel(lambda count: np.empty(count).size)
    with pytest.raises(Exception, match="NRT required"):
        numba.njit(lambda count: allocate(count))(2)


def test_the_vector_type_gives_the_reference_baseline():
    x = np.linspace(0, 1, 200)
    spectra = np.exp(-(((x - 0.5) / 0.02) ** 2)) + x + np.random.default_rng(0).normal(0, 0.01, (9, x.size))
    ds = xr.DataArray(spectra, {"q": x}, ("spectrum", "q"))
    found = hyperspec.baseline(ds, "asls", lam=1e4, p=0.01).baseline
    expected = [pybaselines.Baseline().asls(y, lam=1e4, p=0.01)[0] for y in spectra]
    np.testing.assert_allclose(found, expected, atol=1e-6)
