"""What the server tells people: logs, timings and metrics."""
