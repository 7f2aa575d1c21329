"""What several subjects need. It holds no step, and imports no subject."""
