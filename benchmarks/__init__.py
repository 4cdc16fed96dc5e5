"""Speed, memory and learning, each measured beside its baseline. Run `python -m benchmarks --help`."""
