"""Dense, sparse and Krylov solves. Nothing here knows of levels."""
