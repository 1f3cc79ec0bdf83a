"""Reference catalogs and watchlists, whose counterparts go into answers."""
