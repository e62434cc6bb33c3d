"""What a paper does by hand: derivation, equilibria, R0; and checks of what it printed."""
