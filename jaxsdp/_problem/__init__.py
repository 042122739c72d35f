"""The caller's problem: the class, and the reading and returning of its C, A and Q."""

from jaxsdp._problem.problem import Problem, assemble, join_values, require_problem

__all__ = ["Problem", "assemble", "join_values", "require_problem"]
