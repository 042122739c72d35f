"""Read and write files. The public functions are exported by `jaxsdp` itself.

sdpa_reader, sdpa_writer     SDPA files, and the files that the command writes
cbf, cbf_cones, cbf_text     the Conic Benchmark Format
sedumi, matlab               SeDuMi problems in MATLAB files
files, text, entries         what the formats share: bytes, lines of numbers, and problems
"""
