"""The benchmarks behind docs/performance.md. Run each as a module, from the repository."""
