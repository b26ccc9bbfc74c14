"""A_s = L X P out of core: the survey of a field, its decoded copy, and the tiles of A."""
