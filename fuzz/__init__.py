"""Long and random trials, run by hand as `python -m fuzz.NAME`. The tests run each of them briefly."""
