"""From messages to loops and back, with no sockets, files or clocks. `proto/README.md` specifies the wire."""
