"""Optimise a SIMD kernel, cache its object code, and load it into this process."""

from functools import cache
from typing import Any

import llvmlite.binding as llvm
from numba.core.compiler_lock import global_compiler_lock

from pymc_sdemem.native import cache as disk
from pymc_sdemem.native.simd import Kernel

#: Engines own the loaded code, which must outlive every struct that holds its address.
_ENGINES: dict[str, Any] = {}


def link(kernel: Kernel) -> int:
    """Return the address of the kernel's machine code.

    The cache entry is named by the kernel's instructions, so any change in a user's function, or
    in a value that it closes over, gives a new entry.
    """
    text = str(kernel.module)
    name = disk.entry_name(text)
    with global_compiler_lock:
        if name not in _ENGINES:
            code = disk.load(name)
            if code is None:
                code = _compile(text)
                disk.save(name, code)
            for symbol, address in kernel.symbols.items():
                llvm.add_symbol(symbol, address)
            engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
            engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            engine.finalize_object()
            _ENGINES[name] = engine
        return int(_ENGINES[name].get_function_address("kernel"))


@cache
def _target() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.Target.from_triple(llvm.get_process_triple())


def _machine() -> Any:
    """Describe the target as Numba does for its own code.

    llvmlite's default code model for a JIT reaches any address, and on Windows also selects ELF,
    the format that MCJIT can link there.
    """
    cpu, features = disk.processor()
    return _target().create_target_machine(cpu=cpu, features=features, opt=3, jit=True)


def _compile(text: str) -> bytes:
    machine, module = _machine(), llvm.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_unrolling = options.loop_vectorization = options.slp_vectorization = False
    passes = llvm.create_pass_builder(machine, options)
    passes.getModulePassManager().run(module, passes)
    return bytes(machine.emit_object(module))
