"""The journal as a flight recorder: read it as arrays, verify it, try another config on it, and export it."""
