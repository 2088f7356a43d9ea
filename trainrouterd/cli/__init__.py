"""The commands `trainrouterd` and `trainrouterctl`."""
