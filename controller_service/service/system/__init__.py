"""What is asked of the operating system, so that replies go first."""
