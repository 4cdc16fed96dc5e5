"""The demo: a small power grid (`grid`) under a PID (`tuning`) is run through a real server, and drawn (`picture`)."""
