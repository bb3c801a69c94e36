"""Reference cells: their vertices, faces, lattices and nodal bases. No mesh comes in here."""
