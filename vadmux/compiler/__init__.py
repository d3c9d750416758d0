"""A shorter way through Numba's compiler, for the plain subset of Python that kernels use.

Numba reads a function's bytecode, infers its types, *lowers* it to LLVM's instructions, and has LLVM optimize
them. This package leaves out the work that kernels do not need, and that halves a cold start. It does so in
subclasses, so other Numba functions in the process are compiled as usual. Kernels use it through `jit.py`.
"""
