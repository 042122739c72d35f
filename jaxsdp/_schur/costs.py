"""What the plans reckon with, in nanoseconds on one CPU. Only the ratios matter."""

FLOP = 0.015
GATHER = 1.5
STREAM = 0.5  # a product of entries that lie in rows of memory
SCATTER = 2.5
PASS = 3.0  # one entry of an array that is written, transposed and read
LOOP_TURN = 2e4  # the overhead of one turn of a loop
CHOLESKY_FLOP = 0.02
EIGH_CUBE = 0.25  # times n³, for an eigendecomposition of order n
EIGH_SQUARE = 200.0  # times n², for the same
