"""Messages that are sent with conditions, and the store of items that are asked for often."""
