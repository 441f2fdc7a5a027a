"""Connects the real CuPy to the emulated runtime.

CuPy reaches CUDA through two Cython modules of thin wrappers. Its other modules copy those
functions' addresses from a table, `__pyx_capi__`, when they are imported. Replacing the table's
entries before that redirects every call, and leaves the rest of CuPy as it is.
"""

import ctypes
import inspect
import sys
import time
from contextlib import contextmanager
from functools import cache, wraps
from importlib import import_module

from .runtime import INSUFFICIENT_DRIVER, Runtime

_WRAPPER_MODULES = ("cupy_backends.cuda.api.runtime", "cupy_backends.cuda.api.driver")
# Every other type in their signatures is as wide as a pointer.
_C_TYPES = {
    "PyObject *": ctypes.py_object,
    "int": ctypes.c_int,
    "unsigned int": ctypes.c_uint,
    "float": ctypes.c_float,
}
_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_new_capsule = ctypes.PYFUNCTYPE(ctypes.py_object, *[ctypes.c_void_p] * 3)(
    ("PyCapsule_New", ctypes.pythonapi)
)


def _c_function_type(signature):
    """The ctypes type for a signature such as `intptr_t (size_t, int __pyx_skip_dispatch)`."""
    result, _, arguments = signature.replace(" __pyx_skip_dispatch", "").rstrip(")").partition("(")
    names = [result.strip(), *(each for each in arguments.split(", ") if each != "void")]
    return ctypes.CFUNCTYPE(*(_C_TYPES.get(name, ctypes.c_ssize_t) for name in names))


def _redirect(module, name, runtime):
    method = getattr(runtime, name)
    used_arguments = len(inspect.signature(method).parameters)

    def from_python(*arguments):
        return method(*arguments[:used_arguments])

    def from_cython(*arguments, clock=time.thread_time):
        start = clock()
        try:
            return from_python(*arguments)
        except Exception as error:  # a ctypes callback cannot raise
            runtime.error = runtime.error or error
            return 0
        finally:
            runtime.own_cpu_s += clock() - start

    original = module.__pyx_capi__[name]
    signature = _capsule_name(original)
    callback = _c_function_type(ctypes.string_at(signature).decode())(from_cython)
    # CuPy frees memory until the interpreter has shut down, so these must never be collected.
    ctypes.pythonapi.Py_IncRef(ctypes.py_object((original, callback)))
    address = ctypes.cast(callback, ctypes.c_void_p)
    module.__pyx_capi__[name] = _new_capsule(address, signature, None)
    setattr(module, name, from_python)


def _has_driver():
    try:
        return bool(ctypes.CDLL("libcuda.so.1"))
    except OSError:
        return False


@cache
def install():
    """Put the emulated runtime under CuPy, and return it. At first it reports no driver.

    Returns None where CuPy is missing, or where there is a real driver for it to use.
    """
    assert "cupy" not in sys.modules, "CuPy has already bound the real functions"
    if _has_driver():
        return None
    try:
        modules = [import_module(name) for name in _WRAPPER_MODULES]
    except ImportError:
        return None
    runtime = Runtime(modules[0].CUDARuntimeError, modules[0].PointerAttributes)
    for module in modules:
        for name in module.__pyx_capi__.keys() & dir(runtime):
            _redirect(module, name, runtime)
    return runtime


@cache
def _report_errors_when_waiting(runtime):
    """Raise a callback's error from the next wait, which is where CUDA reports a kernel's."""
    event = import_module("cupy").cuda.Event
    wait = event.synchronize

    @wraps(wait)
    def synchronize(self):
        wait(self)
        runtime.raise_error()

    event.synchronize = synchronize


@contextmanager
def plugged_in():
    """Give the runtime of `install` a working GPU inside the block."""
    runtime = install()
    _report_errors_when_waiting(runtime)
    runtime.reset()
    try:
        yield runtime
        runtime.raise_error()
    finally:
        runtime.reset()
        runtime.status = INSUFFICIENT_DRIVER
