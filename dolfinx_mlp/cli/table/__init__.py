"""Points from CSV as people save it. What a file leaves open is an error, and never a guess."""
