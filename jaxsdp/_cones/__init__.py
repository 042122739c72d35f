"""The cones. Each is a subclass of `Cone`, and `CONES` lists them by their words."""

from jaxsdp._cones.exponential import Exponential
from jaxsdp._cones.free import Free, Squared
from jaxsdp._cones.hermitian import Hermitian
from jaxsdp._cones.metric import Metric, Quadratic
from jaxsdp._cones.nonneg import Nonnegative
from jaxsdp._cones.power import Power
from jaxsdp._cones.protocol import Cone, Frame
from jaxsdp._cones.psd import Semidefinite
from jaxsdp._cones.soc import SecondOrder
from jaxsdp._cones.space import Frames, Metrics, Resolved, Space

CONES: dict[str, type[Cone]] = {
    "psd": Semidefinite,
    "nonneg": Nonnegative,
    "free": Free,
    "soc": SecondOrder,
    "exp": Exponential,
    "pow": Power,
    "hermitian": Hermitian,
    "squared": Squared,
}
# A caller may write these words in `cones`. The solver infers the other two from the data.
PUBLIC_WORDS = "psd", "nonneg", "free", "soc", "exp", "pow"
MATRIX_WORDS = tuple(word for word, kind in CONES.items() if kind.is_matrix)

__all__ = [
    "CONES",
    "MATRIX_WORDS",
    "PUBLIC_WORDS",
    "Cone",
    "Frame",
    "Frames",
    "Metric",
    "Metrics",
    "Quadratic",
    "Resolved",
    "Space",
]
