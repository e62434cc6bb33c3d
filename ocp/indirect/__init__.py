"""The indirect method: the forward-backward sweep on derived adjoints."""
