"""From an SBML file to a model file. It needs libSBML, and reads nothing but that file."""
