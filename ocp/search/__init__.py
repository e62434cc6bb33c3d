"""What both solvers need to search: starting policies, and where to refine a grid."""
