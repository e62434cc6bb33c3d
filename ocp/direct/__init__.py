"""The direct method: shooting for a start, then collocation on a mesh that is refined."""
