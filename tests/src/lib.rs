//! Black-box tests and benchmarks on real processes.
