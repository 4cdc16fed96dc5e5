"""How frames come and go. A new transport follows `interface`, and is opened in `serving.serve`."""
