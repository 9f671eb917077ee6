"""Scripts that measure speed, accuracy and coverage. See docs/benchmarks.md."""
