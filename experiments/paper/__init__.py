"""The paper's recipe, its published numbers, and its figures redrawn."""
