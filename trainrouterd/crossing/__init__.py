"""Feeds from sensors by the line, such as a crossing's camera, to approaching trains."""
