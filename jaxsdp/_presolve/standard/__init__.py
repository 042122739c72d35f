"""Rewritings of a problem in standard form, which the planner applies where it knows the values.

    precision, cost_forms, rounding     change how the problem is held, and not what it is
    chordal, split_variables            split sparse blocks, and merge split free variables
    as_model                            hands a problem with slacks to the presolve of models
    sieve, face                         solve an ill-posed problem on a face of its cone
    hidden_face                         withdraws a verdict that rests on leaving such a face

A *place* is a position in the blocks, when they are flattened one after another.
"""
