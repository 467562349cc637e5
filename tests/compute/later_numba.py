"""Code that makes the installed numba pass for one whose private parts have changed."""

_START = """
import numba
from numba.core import caching, codegen, dispatcher
numba.njit(lambda: 0)()  # numba loads its own modules while it is still whole

def fail(*args, **kwargs):
    raise RuntimeError("This has changed.")
"""
_LATER = _START + "numba.version_info = (9, 0)\n"
_NO_CLASSES = "del codegen.JITCodeLibrary, caching.NullCache\n"
_ONLY_PUBLIC_OPTIONS = """
def njit(*args, njit=numba.njit, **options):
    private = {"_nrt", "no_cfunc_wrapper", "no_cpython_wrapper", "pipeline_class"}
    return fail() if private & options.keys() else njit(*args, **options)
numba.njit = njit
"""
_OTHER_METADATA = """
import llvmlite.ir
llvmlite.ir.MDValue.operands = property(
    lambda self: self._operands,
    lambda self, value: fail() if "_operands" in vars(self) else setattr(self, "_operands", value),
)
"""
_OTHER_PROTOCOL = """
def compile(self, signature, compile=dispatcher.Dispatcher.compile):
    return compile(self, signature) if type(self._cache) is caching.NullCache else fail()
dispatcher.Dispatcher.compile = compile
"""
ONLY_PUBLIC = _LATER + _NO_CLASSES + _ONLY_PUBLIC_OPTIONS + _OTHER_METADATA

# The code, and whether kernels are then still tuned, and still cached.
CHANGES = {
    "only the version": (_LATER, True, True),
    "classes are absent in a tried version": (_START + _NO_CLASSES, True, False),
    "options are refused": (_LATER + _ONLY_PUBLIC_OPTIONS, False, True),
    "llvmlite raises": (_LATER + _OTHER_METADATA, False, True),
    "loading raises": (_LATER + "caching.CompileResultCacheImpl.rebuild = fail", True, False),
    "the cache is called otherwise": (_LATER + _OTHER_PROTOCOL, False, False),
}
