"""What is built on the controller and the service: simulation, the demo, reports, profiling and bridges."""
