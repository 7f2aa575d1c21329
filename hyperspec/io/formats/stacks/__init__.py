"""Image stacks of X-ray microscopes. They open lazily."""
