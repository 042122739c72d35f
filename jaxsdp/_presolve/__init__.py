"""Presolve rewrites a problem before the solve, and takes the answer back afterwards.

This folder rewrites a model's cone program, and `standard` rewrites a problem in standard form. A
good order of reading is:

    affine, matrix     numbers that depend on the model's parameters
    program            the cone program, and the two operations that rewritings are made of
    rows, substitution, twins, norm, hermitian     the rewritings, each with its way back
    forms, primal_form, dual_form                  the last step, into the standard form
    chain              the order of all these, and the interface to the driver
"""
