"""Latency as a rig sees it: a simulated plant steps a real server on a schedule, beside a bare echo."""
