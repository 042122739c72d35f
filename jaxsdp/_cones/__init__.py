"""The cones. Each is one file behind `Cone`, and `CONES` gives it its word."""

from jaxsdp._cones.free import Free
from jaxsdp._cones.nonneg import Nonnegative
from jaxsdp._cones.protocol import Cone, Frame, Metric, Spectrum
from jaxsdp._cones.psd import Semidefinite
from jaxsdp._cones.soc import SecondOrder
from jaxsdp._cones.space import Frames, Space, Spectra

CONES: dict[str, type[Cone]] = {"psd": Semidefinite, "nonneg": Nonnegative, "free": Free, "soc": SecondOrder}

__all__ = ["CONES", "Cone", "Frame", "Frames", "Metric", "Space", "Spectra", "Spectrum"]
