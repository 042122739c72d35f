"""The prices of basic operations, in nanoseconds, on a CPU and on an accelerator.

Plans count work at these prices and never read a clock, so a choice is the same on every run.

On a CPU the time follows the arithmetic and the memory traffic. On an accelerator both are hundreds
of times cheaper, and most of the time is latency: each kernel, each turn of a loop and each column
of a factorisation takes microseconds, however little it does.
"""

import math
from typing import NamedTuple

# The time of a CPU for one entry of an array.
STREAM = 0.5  # multiplied by another entry, where both lie in rows of memory
GATHER = 1.5
SCATTER = 2.5
PASS = 3.0  # written, transposed and read

CHOLESKY_FLOP = 0.02  # on a CPU


class Prices(NamedTuple):
    """What a device takes for each kind of work."""

    # Throughput.
    flop: float  # of a product of matrices
    cholesky_flop: float
    eigh_cube: float  # times n³, for an eigendecomposition of order n
    eigh_square: float  # times n², added to that
    rough_share: float  # the time of a decomposition in float32, as a share of that in float64
    traffic: float  # the time to move an entry through memory, as a multiple of a CPU's

    # Latency.
    launch: float  # of one kernel
    loop_turn: float
    factor_column: float  # of a dense Cholesky factor, with the triangular solves of one step
    eigh_column: float  # shared by the matrices of a stack
    step_overhead: float  # the many tiny kernels of an interior step
    product_overhead: float  # the same for one step of splitting, or one iteration of CG

    # The time of a step that is too short to repay the compilation of a cleverer way.
    short_step: float
    compiling: float  # one more method
    # Past this many numbers in memory, a dense factor gives way to a sparse one at any price. On a
    # CPU the prices see to that by themselves.
    most_held: float = math.inf

    @property
    def stream(self) -> float:
        return STREAM * self.traffic

    @property
    def gather(self) -> float:
        return GATHER * self.traffic

    @property
    def scatter(self) -> float:
        return SCATTER * self.traffic

    @property
    def array_pass(self) -> float:
        return PASS * self.traffic

    def cholesky(self, order: float) -> float:
        """Return the time of a dense factor, with the latency of one step's solves."""
        return order**3 / 3 * self.cholesky_flop + order * self.factor_column

    def eigh(self, order: int, count: int = 1) -> float:
        """Return the time to decompose a stack of `count` matrices."""
        each = self.eigh_cube * order**3 + self.eigh_square * order**2
        return count * each + order * self.eigh_column

    def per_member(self, members: int) -> "Prices":
        """Return the prices for one member of a batch.

        An accelerator runs each kernel on all members at once, so they share its latency. A CPU
        has no latency to speak of.
        """
        if not self.launch:
            return self
        return self._replace(
            launch=self.launch / members,
            loop_turn=self.loop_turn / members,
            factor_column=self.factor_column / members,
            eigh_column=self.eigh_column / members,
            step_overhead=self.step_overhead / members,
            product_overhead=self.product_overhead / members,
            short_step=self.short_step / members,
            most_held=self.most_held / members,
        )


CPU = Prices(
    flop=0.015,
    cholesky_flop=CHOLESKY_FLOP,
    eigh_cube=0.25,
    eigh_square=200.0,
    rough_share=0.6,
    traffic=1.0,
    launch=0.0,
    loop_turn=2e4,
    factor_column=0.0,
    eigh_column=0.0,
    step_overhead=3e5,
    product_overhead=5e4,
    short_step=1e6,  # A whole solve then takes hundredths of a second.
    compiling=4e9,
)

# These are fitted to one NVIDIA H200 in float64. `docs/devices.md` has the measurements.
ACCELERATOR = Prices(
    flop=1.8e-5,  # A product of order 5,000 takes 4.5 ms.
    cholesky_flop=1.8e-5,
    # With `eigh_column`, these give 2, 12 and 184 ms at orders 200, 1,000 and 5,000, and 12 ms for
    # 1,024 matrices of order 100.
    eigh_cube=8.7e-4,
    eigh_square=1.0,
    rough_share=1.0,
    traffic=1 / 150,  # A product of 1,024 matrices of order 100 takes 0.02 ns for each entry.
    launch=4e3,  # the time of a small solve, divided by the count of its kernels
    loop_turn=1.8e4,
    factor_column=3e3,  # A sixth of this is the factor's, and the rest is that of the solves.
    eigh_column=1e4,
    step_overhead=3e6,  # some 750 kernels
    product_overhead=2e5,  # some 50 kernels
    short_step=1e6,
    compiling=1.5e10,  # A first call takes about four times as long as on a CPU.
)
