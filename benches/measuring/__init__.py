"""What the benchmarks share: running and timing commands, drawing plots, and refreshing docs/performance.md."""
