"""RITP: links over several media, their measurement, and the choice between them."""
