"""Grids and files for ParaView. Whoever imports from here has checked for PyVista."""
