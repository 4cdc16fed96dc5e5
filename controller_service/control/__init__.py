"""The controller itself: plant, stability, costs and learners. No sockets, files or clocks."""
