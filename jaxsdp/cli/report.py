"""What the command says of a solution."""

import json
import math
from typing import Any

from jaxsdp._solution import Solution


def describe(
    solution: Solution, sign: int, seconds: float, checks_derivatives: bool
) -> dict[str, Any]:
    return {
        "status": solution.status.name.lower(),
        "primal_objective": sign * float(solution.primal_objective),
        "dual_objective": sign * float(solution.dual_objective),
        "steps": int(solution.steps),
        "centered": checks_derivatives and bool(solution.centered),
        "errors": solution.errors.tolist(),
        "seconds": seconds,
        "message": solution.message,
    }


def as_json(report: dict[str, Any]) -> str:
    return json.dumps(_strict(report), allow_nan=False)


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_strict, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_text(report: dict[str, Any]) -> str:
    rows = {
        "Status": report["status"],
        "Primal objective": f"{report['primal_objective']:.9e}",
        "Dual objective": f"{report['dual_objective']:.9e}",
        "DIMACS errors": " ".join(f"{error:.1e}" for error in report["errors"]),
        "Seconds": f"{report['seconds']:.2f}, compiling included",
    }
    return "\n".join(
        ["", *(f"{name + ':':18}{value}" for name, value in rows.items()), report["message"]]
    )
