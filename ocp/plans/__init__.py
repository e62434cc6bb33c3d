"""Plans: policies that are finitely many numbers, simulated side by side and optimised by SQP."""
