"""The paper's tables and figures, comparisons and benchmarks."""
