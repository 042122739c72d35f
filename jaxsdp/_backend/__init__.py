"""Everything that depends on JAX's workings or on the machine, and on no cone.

This folder holds linear algebra, control flow, the compiling and storing of programs, and threads.
"""
