"""A router for railways. Its interface is the commands and the TOML file, not these modules."""
