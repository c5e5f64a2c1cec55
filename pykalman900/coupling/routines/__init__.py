"""How a compiled model is built, checked and called: in this process, or in others."""
