"""SBML, through libSBML: read a reaction network, and write any model file as one."""
