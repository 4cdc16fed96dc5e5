"""Sockets, scheduling, budgets, the journal and metrics."""
