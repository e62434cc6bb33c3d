"""Text and tables to a checked document of scalars. Nothing here uses CasADi."""
