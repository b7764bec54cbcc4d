"""Compiles Python functions and kernels to bytecode.

The compiler walks a function's syntax tree and evaluates it over `values`: what is known at compile
time stays a Python object, and the rest stands for a register. `flow` merges the variables where
paths meet. Types start as narrow as they can be and only widen; when one that was relied on widens,
the loop or the whole `program` is compiled again, until nothing changes.
"""
