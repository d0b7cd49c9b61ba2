"""The paper's figures. Each function draws one from the shared runs, and returns its numbers."""
