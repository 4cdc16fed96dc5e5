"""What users store: its names, its versions and the migrations between them. No stored name follows a Python name."""
