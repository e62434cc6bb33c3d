"""The direct method: Radau collocation, solved by IPOPT."""
