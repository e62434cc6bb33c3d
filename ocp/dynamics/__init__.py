"""Functions of time; integrating states and costates; the Hamiltonian; scales."""
