"""The demo: a small power grid (`grid`) is controlled through a real server, and the run is drawn (`picture`)."""
