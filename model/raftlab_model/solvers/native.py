"""Compiles a kernel with numba once, and keeps the machine code in the user's cache folder.

numba has a cache of its own, but reading it loads the whole compiler, which takes longer than
most solves. Here a later run loads the object file with llvmlite alone.

A kernel may call plain functions of other modules, which are then compiled along with it.
"""

import ctypes
import hashlib
import inspect
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from types import ModuleType
from typing import Any, get_args

import llvmlite
import llvmlite.binding as llvm
import numpy as np

from raftlab_records.errors import RaftlabError
from raftlab_records.files import cache_folder, replace_file

_SYMBOL = "raftlab_kernel"
_NUMBERS: dict[object, Any] = {int: ctypes.c_int64, float: ctypes.c_double}
_DIGEST_BYTES = 32
_LOADING = threading.Lock()
_SYMBOLS_WITHOUT_NUMBA = ("llvm.", "memset", "memcpy")


class Kernel:
    """A function of numbers, flat arrays and Structs that returns nothing.

    Arrays become bare pointers. A Struct is passed as an array of one.
    """

    def __init__(self, function: Callable[..., None], modules: tuple[ModuleType, ...] = ()) -> None:
        """`modules` hold all the functions that it calls, and the constants that those use."""
        annotations = {k: p.annotation for k, p in inspect.signature(function).parameters.items()}
        self._dtypes = {k: _dtype(kind) for k, kind in annotations.items() if kind not in _NUMBERS}
        self._names = list(annotations)
        types = [_NUMBERS.get(kind, ctypes.c_void_p) for kind in annotations.values()]
        self._owner, address = _load(function, list(annotations.values()), modules)
        self._call = ctypes.CFUNCTYPE(None, *types)(address)

    def __call__(self, **arguments: Any) -> None:
        """Call the kernel with keyword arguments. Those that it does not declare are ignored."""
        pointers = {}
        for name, dtype in self._dtypes.items():
            if arguments[name].dtype != dtype or not arguments[name].flags.c_contiguous:
                raise TypeError(f"{name} must be a contiguous array of {dtype}")
            pointers[name] = arguments[name].ctypes.data
        self._call(*(pointers.get(name, arguments[name]) for name in self._names))


def compiled(function: Callable[..., None], *modules: ModuleType) -> Callable[..., None]:
    with _LOADING:  # threads that ask at once must not each compile it
        return _kernel(function, modules)


_kernel = cache(Kernel)


def _dtype(annotation: Any) -> np.dtype[Any]:
    """The X of NDArray[X], which numpy spells with more or fewer layers."""
    while inner := get_args(annotation):
        annotation = inner[-1]
    dtype: np.dtype[Any] = np.dtype(annotation)
    return dtype


def _load(
    function: Callable[..., None], annotations: list[Any], modules: tuple[ModuleType, ...]
) -> tuple[object, int]:
    """Return an object that keeps the machine code in memory, and the code's address."""
    machine, description = _this_machine()
    source = "".join(map(inspect.getsource, (sys.modules[function.__module__], *modules)))
    layout = [_dtype(kind) for kind in annotations if kind not in _NUMBERS]
    recipe = f"{source}{layout}{inspect.getsource(sys.modules[__name__])}{description}"
    key = hashlib.sha256(recipe.encode()).hexdigest()
    file, code = cache_folder() / "kernels" / f"{function.__name__}-{key[:24]}.o", b""
    with suppress(OSError):
        stored = file.read_bytes()
        if hashlib.sha256(stored[_DIGEST_BYTES:]).digest() == stored[:_DIGEST_BYTES]:
            code = stored[_DIGEST_BYTES:]
    if not code:
        in_numba, code = _compile(function, annotations, modules, machine)
        if not code:
            return in_numba, in_numba.address
        with suppress(RaftlabError):  # with no cache folder, each run compiles
            replace_file(file, hashlib.sha256(code).digest() + code)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine, engine.get_function_address(_SYMBOL)


def _this_machine() -> tuple[Any, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    triple, cpu, features = llvm.get_process_triple(), llvm.get_host_cpu_name(), ""
    with suppress(RuntimeError):
        features = llvm.get_host_cpu_features().flatten()
    machine = llvm.Target.from_triple(triple).create_target_machine(cpu, features, opt=3, jit=True)
    return machine, f"{triple} {cpu} {features} {llvmlite.__version__}"


def _compile(
    function: Callable[..., None],
    annotations: list[Any],
    modules: tuple[ModuleType, ...],
    machine: Any,
) -> tuple[Any, bytes]:
    """Return numba's compiled function, and an object file (empty if the code needs numba)."""
    import numba

    def type_of(kind: Any) -> Any:
        if kind in _NUMBERS:
            return numba.typeof(kind())
        element = numba.from_dtype(_dtype(kind))
        return element if _dtype(kind).names else numba.types.CPointer(element)

    types = list(map(type_of, annotations))
    options: dict[str, Any] = {"fastmath": {"contract", "reassoc"}, "error_model": "numpy"}
    options["forceinline"] = True  # lets LLVM remove the wrapper's calls into Python
    if modules:
        options = {"error_model": "numpy", "_nrt": False}
        for owner in modules:
            for _, callee in inspect.getmembers(owner, inspect.isfunction):
                if callee.__module__ == owner.__name__:
                    numba.extending.register_jitable(**options, no_cfunc_wrapper=True)(callee)
    in_numba = numba.cfunc(numba.void(*types), **options)(function)
    module = llvm.parse_assembly(in_numba.inspect_llvm())
    if modules:
        _optimise_as_a_whole(module, in_numba.native_name, machine)
    outside = (f.name for f in module.functions if f.is_declaration)
    if not all(name.startswith(_SYMBOLS_WITHOUT_NUMBA) for name in outside):
        return in_numba, b""
    module.get_function(in_numba.native_name).name = _SYMBOL
    return in_numba, machine.emit_object(module)


def _optimise_as_a_whole(module: Any, entry: str, machine: Any) -> None:
    """With all but the entry private, LLVM can inline freely and see that no call ever raises."""
    for each in (*module.functions, *module.global_variables):
        if not each.is_declaration and each.name != entry:
            each.linkage = "internal"
    passes = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=3))
    passes.getModulePassManager().run(module, passes)
